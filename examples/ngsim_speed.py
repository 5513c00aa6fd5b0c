"""The mean speed on a stretch of US 101, from the positions of vehicles that enter and leave.

    python examples/ngsim_speed.py ngsim_us101_1hz.csv [plot.png]

The file is a long table at 1 s with the columns Vehicle_ID, Frame_ID, Global_Time, local_y(m) and
v_Vel(m), from NGSIM (US DOT Federal Highway Administration, 2016, doi:10.21949/1504477).

What stays hidden is 20 m of any vehicle's position. **When each is on the road is public.** The
plot and the error use the exact speeds; with confidential data, publish one release alone.
"""

import argparse

import control as ct
import numpy as np
import pandas as pd

import dpcontrol as dpc

BUDGET = dpc.Budget(epsilon=np.log(3), delta=0.05)  # The paper's.
RECORDING = 1118846978900  # The file mixes three recordings, told apart by their first frame.
CREDIT = "Data: US DOT Federal Highway Administration (2016), NGSIM, doi:10.21949/1504477"


def read_tracks(path):
    table = pd.read_csv(path)
    table = table[table["Global_Time"] - 100 * table["Frame_ID"] == RECORDING]
    return table.assign(time=pd.to_datetime(table["Global_Time"], unit="ms"))


def publish(tracks, rng=None):
    car = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)
    speed = dpc.StateQuery(car, [[0, 1]], private=[0], bound=20, labels="mean speed [m/s]",
                           count=17, presence="varying", statistic="mean")  # fmt: skip
    mechanism = dpc.design(speed, BUDGET)
    released = mechanism.release(tracks, id="Vehicle_ID", time="time", value="local_y(m)", rng=rng)
    return mechanism, released, released.plot(label="private, with its 95% band")


def main(path, image, rng=None):
    """Save the plot, and return the RMSE from step 20 on, where at least 10 are present."""
    tracks = read_tracks(path)
    mechanism, released, plot = publish(tracks, rng)
    print(mechanism)

    truth = tracks.groupby("time")["v_Vel(m)"].agg(["mean", "size"])
    judged = (truth["size"] >= 10) & (np.arange(len(truth)) >= 20)
    errors = (truth["mean"] - released.outputs)[judged]
    rmse, inside = np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * released.std[judged])
    print(f"Measured RMSE: {rmse:.2f} m/s, with {inside:.0%} of the true values inside the band")

    axes = plot.axes[0, 0]
    axes.plot(truth["mean"], color="black", linewidth=1, label="true mean")
    axes.legend()
    plot.figure.set(size_inches=(11, 4.5), layout_engine="constrained")
    plot.figure.supxlabel(CREDIT, fontsize="small")
    plot.figure.savefig(image, dpi=110)
    return rmse


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the trajectories, as CSV")
    parser.add_argument("image", nargs="?", default="ngsim_speed.png", help="the plot to write")
    main(**vars(parser.parse_args()))
