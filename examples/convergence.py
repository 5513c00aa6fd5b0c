"""How fast each mechanism recovers from a wrong initial speed.

    python examples/convergence.py [plot.png]

This redraws the last figure of Le Ny and Pappas, with the mechanisms that go beyond it.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
from traffic import BUDGET, mean_speed

import dpcontrol as dpc


def mechanisms():
    """All of them believe that the cars start at 70 km/h. The truth is 45."""
    sure = mean_speed(70)
    # Errors are independent between cars, so 100 m and 100 m/s in each is 7 in their mean.
    unsure = mean_speed(70, initial_covariance=[100**2, 100**2])
    return {
        "input perturbation (paper)": dpc.input_perturbation(sure, BUDGET),
        "output perturbation (paper)": dpc.output_perturbation(sure, BUDGET),
        "optimal output perturbation": dpc.h2hinf_synthesis(sure, BUDGET),
        "input perturbation, time-varying": dpc.input_perturbation(unsure, BUDGET),
        "two-stage": dpc.two_stage(sure, BUDGET),
        "two-stage, time-varying": dpc.two_stage(unsure, BUDGET),
    }


def plot():
    positions, truth = dpc.simulate(mean_speed(45), steps=100, rng=0)
    figure, axes = plt.subplots(figsize=(9, 5), layout="constrained")
    axes.plot(truth.time, truth.outputs, color="black", linewidth=2.5, label="truth")
    colors = ["C3", "0.7", "C2", "C3", "C0", "C0"]
    for (name, mechanism), color in zip(mechanisms().items(), colors, strict=True):
        with warnings.catch_warnings(action="ignore", category=dpc.ModelWarning):  # As intended.
            released = mechanism.release(positions)
        label = f"{name}: settles in {mechanism.settling_time:g} s, RMSE {mechanism.rmse:.2f} km/h"
        style = "--" if "varying" in name else "-"
        axes.plot(released.time, released.outputs, style, color=color, label=label)
    axes.set(xlabel="Time [s]", ylabel="Mean speed [km/h]", xlim=(0, 99))
    axes.legend(loc="upper right")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", nargs="?", default="convergence.png", help="the plot to write")
    plot().savefig(parser.parse_args().image, dpi=110)
