"""500 heat pumps follow a power schedule, and the broadcast that steers them reveals no household.

    python examples/demand_response.py [plot.png]

The operator broadcasts an offset to every thermostat. It is computed from the houses' meters, with
noise that hides a change of 6 kW in the l2 norm: for example, 1 kW for three hours.
"""

import argparse

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import dpcontrol as dpc

BUDGET = dpc.Budget(epsilon=1, delta=1e-5)
HOUSES, STEP, STEPS_IN_A_DAY = 500, 300, 288


def house():
    """Deviations from the usual, in K and kW. The pump draws 1 kW for each K that it is short."""
    kept = np.exp(-1 / 36)  # The room cools with a time constant of three hours.
    heated = 6 * (1 - kept)
    return ct.ss(
        [[kept - heated, heated, heated], [0, 0.98, 0], [0, 0, 0]],
        [[0, 1 - kept, 0.05, 0, 0], [0, 0, 0, 0.1, 0], [1, 0, 0, 0, 0]],
        [[-1, 1, 1]],
        [[0, 0, 0, 0, 0.1]],
        dt=STEP,
        states=["room", "set point", "held offset"],
        inputs=["offset", "outdoors", "draught", "habits", "meter noise"],
        outputs=["power"],
    )


def fleet():
    model = house()
    return dpc.StateQuery(
        model, model.C, bound=6, count=HOUSES, known_inputs=["offset", "outdoors"], labels="total"
    )


def controller(**options):
    return dpc.private_lqg(fleet(), BUDGET, Q=0, R=1, controls=["offset"], tracking=1, **options)


def schedule(steps):
    """The total power that is wanted, in kW, and the outdoor temperature, in K."""
    time = np.arange(steps)
    reference = np.array([0, 0, 0, -200, 0, 150.0])[time // 24 % 6]
    return reference, 3 * np.sin(2 * np.pi * time / STEPS_IN_A_DAY)


def tracking_error(run, reference):
    """The RMS, in kW. Each reference is what is wanted one step later."""
    return float(np.sqrt(np.mean((run.outputs["total"][1:] - reference[:-1]) ** 2)))


def plot(run, reference, outdoors):
    hours, model = run.time / 3600, house()
    left_alone = HOUSES * ct.forced_response(model[0, "outdoors"], run.time, outdoors).outputs
    figure, (power, offset) = plt.subplots(
        2, sharex=True, figsize=(9, 5.5), height_ratios=[2, 1], layout="constrained"
    )
    power.plot(hours, left_alone, color="0.6", label="expected without control")
    power.plot(hours, run.outputs["total"], label="under private control")
    power.plot(hours[1:], reference[:-1], "k--", linewidth=1, label="schedule")
    power.set(ylabel="Change of total power [kW]")
    power.set_title(f"{HOUSES} heat pumps, epsilon = {BUDGET.epsilon:g}, delta = {BUDGET.delta:g}")
    power.margins(x=0, y=0.2)
    power.legend(loc="upper left", ncols=3)
    offset.plot(hours, run.outputs["offset"], color="C1")
    offset.set(xlabel="Time [h]", ylabel="Broadcast offset [K]")
    return figure


def main(image):
    steering = controller()
    reference, outdoors = schedule(STEPS_IN_A_DAY)
    run = steering.simulate(STEPS_IN_A_DAY, reference=reference, inputs=outdoors, rng=0)
    error = tracking_error(run, reference)
    print(f"{steering}\n\nThe total follows the schedule within {error:.1f} kW RMS.")
    plot(run, reference, outdoors).savefig(image, dpi=110)
    print(f"Saved {image}")
    return error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", nargs="?", default="demand_response.png", help="the plot to write")
    main(**vars(parser.parse_args()))
