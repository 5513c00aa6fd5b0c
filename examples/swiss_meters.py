"""The total load of 537 Swiss households, with any one day of any household protected.

    python examples/swiss_meters.py swiss_households_w44.csv [plot.png]

The file has a header, and then one row for each household: an id and 672 quarter-hours in kWh. It
is week 44 of the Residential Energy Consumption Dataset (Weigert, Hopf, Weinig and Staake, 2020,
University of Bamberg, CC BY-SA 4.0).

No model is given and no reading is treated as public. The budget is the paper's, to compare with
it; a deployment needs a delta well below 1 / 537. The plot and the errors use the exact total; with
confidential data, publish one release alone.
"""

import argparse

import numpy as np

import dpcontrol as dpc

BUDGET = dpc.Budget(epsilon=np.log(3), delta=0.05)
CLIP = (0, 3)  # kWh in a quarter of an hour.
CREDIT = "Data: Weigert, Hopf, Weinig, Staake (2020), University of Bamberg, CC BY-SA 4.0"


def main(path, image, rng=None):
    """Save the plot, and return the RMSE of noise alone, of the release, and of it smoothed."""
    meters = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]
    load = dpc.SeriesQuery("15min", clip=CLIP, window="1D", count=len(meters), seasons=["1D"],
                           labels="total load [kWh]")  # fmt: skip
    mechanism = dpc.design(load, BUDGET)
    released = mechanism.release(meters, rng=rng)
    smoothed = mechanism.smooth(released)
    print(mechanism)

    truth = meters.clip(*CLIP).sum(axis=0)
    errors = [np.sqrt(np.mean((each.outputs - truth) ** 2)) for each in (released, smoothed)]
    print("Measured RMSE: {:.1f} kWh as released, {:.1f} smoothed".format(*errors))
    print(f"Clipping lowers the total by {meters.sum(axis=0).mean() - truth.mean():.1f} kWh")

    plot = released.plot(label="private, with its 95% band")
    axes = plot.axes[0, 0]
    axes.plot(released.time, truth, color="black", linewidth=1, label="true total, clipped")
    axes.legend()
    plot.figure.set(size_inches=(11, 4.5), layout_engine="constrained")
    plot.figure.supxlabel(CREDIT, fontsize="small")
    plot.figure.savefig(image, dpi=110)
    return mechanism.rmse, *errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the meter readings, as CSV")
    parser.add_argument("image", nargs="?", default="swiss_meters.png", help="the plot to write")
    main(**vars(parser.parse_args()))
