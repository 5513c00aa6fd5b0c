"""The total load of 537 Swiss households, with any one day of any household protected.

    python examples/swiss_meters.py swiss_households_w44.csv [plot.png]

The file has a header, and then one row for each household: an id and 672 quarter-hours in kWh. It
is week 44 of the Residential Energy Consumption Dataset (Weigert, Hopf, Weinig and Staake, 2020,
University of Bamberg, CC BY-SA 4.0).

The model is fitted on the first half week, which is **treated as public and is not protected**.
The guarantee assumes a design that does not depend on the protected readings: a model fitted on
them would leak them through its coefficients, with no noise added. In practice, fit on data that
is already published, or on an earlier private release.

The budget is the paper's, to compare with it. A deployment needs a delta well below 1 / 537. The
plot and the errors use the exact total; with confidential data, publish one release alone.
"""

import argparse

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import dpcontrol as dpc

BUDGET = dpc.Budget(epsilon=np.log(3), delta=0.05)
CLIP = (0, 3)  # kWh in a quarter of an hour.
DAY, PERIOD = 96, 900  # Steps, and seconds in a step.
CREDIT = "Data: Weigert, Hopf, Weinig, Staake (2020), University of Bamberg, CC BY-SA 4.0"


def protection(households):
    return {"bound": dpc.window_bound(*CLIP, steps=DAY), "clip": CLIP, "count": households}


def fitted_query(public, steps):
    """A daily sinusoid plus an AR(1) process, and the known input that carries the sinusoid."""
    households, known = public.shape
    mean_load = public.clip(*CLIP).mean(axis=0)
    phase = 2 * np.pi * np.arange(known + steps + 1) / DAY
    basis = np.column_stack([np.ones_like(phase), np.sin(phase), np.cos(phase)])
    profile = basis @ np.linalg.lstsq(basis[:known], mean_load)[0]
    rest = mean_load - profile[:known]
    pole = rest[1:] @ rest[:-1] / (rest[:-1] @ rest[:-1])

    # Only the sum is filtered, so give each household an equal share of its variance.
    noise = np.std(rest[1:] - pole * rest[:-1]) * households**0.5
    household = ct.ss(pole, [[1, noise]], 1, 0, dt=PERIOD, inputs=["profile", "noise"])
    query = dpc.StateQuery(
        household,
        L=1,
        known_inputs=["profile"],
        initial_state=profile[known] + pole * rest[-1],
        initial_covariance=noise**2,
        labels="total load",
        **protection(households),
    )
    return query, profile[known + 1 :] - pole * profile[known:-1]


def plot(truth, plain, filtered):
    figure, axes = plt.subplots(figsize=(11, 4.5), layout="constrained")
    hours = plain.time / 3600
    axes.plot(hours, plain.outputs, color="0.75", label="private: noise on the sum")
    axes.plot(hours, truth, color="black", label="true total of the clipped readings")
    axes.plot(hours, filtered.outputs, color="C0", label="private: noise, then a Kalman filter")
    axes.set(xlabel="Time into the second half week [h]", ylabel="Total load [kWh in 15 min]")
    axes.margins(x=0, y=0.15)
    axes.legend(loc="upper center", ncols=3)
    figure.supxlabel(CREDIT, fontsize="small")
    return figure


def main(path, image, runs=200, rng=None):
    """Save the plot, and return the mean RMSE without and with the model."""
    public, private = np.hsplit(np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:], 2)
    total = dpc.FilterQuery(ct.tf(1, 1, dt=PERIOD), **protection(len(private)))
    plain = dpc.output_perturbation(total, BUDGET)
    query, profile = fitted_query(public, private.shape[1])
    modelled = dpc.design(query, BUDGET)
    print(modelled)

    releases = [
        (plain.release(private, rng=rng), modelled.release(private, inputs=profile, rng=rng))
        for _ in range(runs)
    ]
    truth = private.clip(*CLIP).sum(axis=0)
    errors = np.array([[released.outputs - truth for released in pair] for pair in releases])
    rmse = np.sqrt((errors**2).mean(axis=2)).mean(axis=0)
    print(f"RMSE over {runs} runs: {rmse[0]:.1f} kWh without the model, {rmse[1]:.1f} with it")
    print(f"Clipping lowers the total by {private.sum(axis=0).mean() - truth.mean():.1f} kWh")
    plot(truth, *releases[0]).savefig(image, dpi=110)
    return rmse


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the meter readings, as CSV")
    parser.add_argument("image", nargs="?", default="swiss_meters.png", help="the plot to write")
    main(**vars(parser.parse_args()))
