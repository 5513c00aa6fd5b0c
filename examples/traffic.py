"""The mean speed of 200 cars, published without revealing where any one of them is.

    python examples/traffic.py [plot.png]

This is the example of Le Ny and Pappas, "Differentially Private Kalman Filtering", section V.
"""

import argparse

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import dpcontrol as dpc

BUDGET = dpc.Budget(epsilon=np.log(3), delta=0.05)
KMH = 3.6  # In one m/s.
CAR = ct.ss(
    [[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1, states=["position", "velocity"]
)


def mean_speed(initial_kmh=45, **options):
    """The query, in km/h, with 100 m of any car's position protected."""
    return dpc.StateQuery(
        CAR,
        [[0, KMH / 200]],
        private=["position"],
        bound=100,
        count=200,
        initial_state=[0, initial_kmh / KMH],
        labels="mean speed [km/h]",
        **options,
    )


def plot(query, comparison):
    positions, truth = dpc.simulate(query, steps=180, rng=2)
    figure, (signals, budgets) = plt.subplots(
        1, 2, figsize=(11, 4), width_ratios=[3, 2], layout="constrained"
    )
    signals.plot(truth.time, truth.outputs, color="black", linewidth=2, label="truth", zorder=3)
    for name, color in (("output perturbation", "0.75"), ("two-stage", "C0")):
        row = comparison[name]
        released = row.mechanism.release(positions)
        label = f"{name}, RMSE {row.rmse:.2f} km/h"
        signals.plot(released.time, released.outputs, color=color, label=label)
    signals.set(xlabel="Time [s]", ylabel="Mean speed [km/h]")
    signals.set_title("200 cars, epsilon = ln 3, delta = 0.05")
    signals.margins(x=0, y=0.25)
    signals.legend(loc="upper left")

    for designer in (dpc.design, dpc.input_perturbation):
        dpc.error_curve(query, delta=BUDGET.delta, designer=designer).plot(budgets, unit="km/h")
    budgets.set(title="What each budget buys", ylim=(0.2, 3))
    budgets.legend(loc="upper right")
    return figure


def main(image):
    query = mean_speed()
    comparison = dpc.compare(query, BUDGET)
    print(f"Errors are in km/h, and times in seconds.\n\n{comparison}\n")
    print(dpc.design(query, BUDGET))
    epsilon = dpc.smallest_epsilon(query, rmse=0.4, delta=BUDGET.delta)
    print(f"\nAn RMSE of 0.4 km/h needs epsilon = {epsilon:.3g}.")
    plot(query, comparison).savefig(image, dpi=110)
    print(f"Saved {image}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", nargs="?", default="traffic.png", help="the plot to write")
    main(**vars(parser.parse_args()))
