"""The mean speed on a stretch of US 101, from vehicles that enter and leave. Needs pandas.

    python examples/ngsim_speed.py ngsim_us101_1hz.csv [plot.png]

The file is a long table at 1 s with the columns Vehicle_ID, Frame_ID, Global_Time and v_Vel(m),
from NGSIM (US DOT Federal Highway Administration, 2016, doi:10.21949/1504477).

An absent vehicle counts as 0 in the sum, which is then divided by the number present. So **when
each vehicle is on the road is treated as public**, and with it its mean speed over the stretch.
What stays hidden is a change of up to 5 m/s over any 10 s, such as a burst of speeding. The plot
and the error use the exact speeds; with confidential data, publish one release alone.
"""

import argparse

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dpcontrol as dpc

BUDGET = dpc.Budget(epsilon=1, delta=1e-4)
SMOOTHER = ct.tf([0.12, 0], [1, -0.88], dt=1)
RECORDING = 1118846978900  # The file mixes three recordings, told apart by their first frame.
CREDIT = "Data: US DOT Federal Highway Administration (2016), NGSIM, doi:10.21949/1504477"


def read_speeds(path):
    table = pd.read_csv(path)
    table = table[table["Global_Time"] - 100 * table["Frame_ID"] == RECORDING]
    return table.assign(time=pd.to_datetime(table["Global_Time"], unit="ms"))


def plot(truth, private, rmse):
    figure, axes = plt.subplots(figsize=(11, 4.5), layout="constrained")
    seconds = (truth.index - truth.index[0]).total_seconds()
    axes.plot(seconds, truth, color="black", label="true mean")
    axes.plot(seconds, private, color="C0", label=f"private mean, RMSE {rmse:.2f} m/s")
    axes.set(xlabel="Time [s]", ylabel="Mean speed [m/s]")
    axes.margins(x=0)
    axes.legend(loc="upper center", ncols=2)
    figure.supxlabel(CREDIT, fontsize="small")
    return figure


def main(path, image, rng=None):
    """Save the plot, and return the RMSE."""
    table = read_speeds(path)
    vehicles = table["Vehicle_ID"].nunique()
    query = dpc.FilterQuery(SMOOTHER, bound=5 * 10**0.5, count=vehicles, clip=(0, 40))
    mechanism = dpc.design(query, BUDGET)
    print(mechanism)
    total = mechanism.release(
        table, id="Vehicle_ID", time="time", value="v_Vel(m)", missing=0, rng=rng
    )

    # The counts are public, so all of this is post-processing.
    speeds = table.groupby("time")["v_Vel(m)"]
    present = ct.forced_response(SMOOTHER, inputs=speeds.size().to_numpy()).outputs
    private = np.clip(total.outputs / present, *query.clip)

    truth = speeds.mean()
    rmse = float(np.sqrt(np.mean((private - truth.to_numpy()) ** 2)))
    print(f"Measured RMSE of the mean speed: {rmse:.2f} m/s, over {len(truth)} s")
    plot(truth, private, rmse).savefig(image, dpi=110)
    return rmse


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the trajectories, as CSV")
    parser.add_argument("image", nargs="?", default="ngsim_speed.png", help="the plot to write")
    main(**vars(parser.parse_args()))
