"""A building whose rooms each have a tenant: publish its mean temperature, and steer its heating.

    python examples/building.py [plot.png]

Temperatures are in kelvin from their usual values, and a step is a quarter of an hour.
"""

import argparse

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import dpcontrol as dpc

BUDGET = dpc.Budget(epsilon=np.log(3), delta=0.05)
ROOMS, HOURS = 12, 0.25
STEPS = 3 * 96
OUTAGE = slice(120, 168)  # Half a day in which most sensors are silent.


def room(k):
    """One of a ring of rooms around a yard. It exchanges heat with its neighbours and outside."""
    neighbours = [f"T{(k + side) % ROOMS}" for side in (-1, 1)]
    return ct.ss(
        0.78, [[0.1, 0.1, 0.02, 0.2, 0.25, 0]], [[1], [1]], [[0] * 6, [0] * 5 + [0.1]], dt=HOURS,
        inputs=[*neighbours, "outside", "heating", f"draught{k}", f"error{k}"],
        outputs=[f"T{k}", f"sensor{k}"],
    )  # fmt: skip


def temperatures():
    """The query. Each tenant may hide 2 K for an hour; the sensor on the roof is public."""
    weather = ct.ss(
        0.99, [[0.5, 0]], [[1], [1]], [[0, 0], [0, 0.3]], dt=HOURS,
        inputs=["front", "gust"], outputs=["outside", "roof"],
    )  # fmt: skip
    sensors = [f"sensor{k}" for k in range(ROOMS)]
    noises = [f"{name}{k}" for name in ("draught", "error") for k in range(ROOMS)]
    building = ct.interconnect(
        [*map(room, range(ROOMS)), weather],
        inputs=["heating", "front", "gust", *noises],
        outputs=[*sensors, "roof"],
    )
    return dpc.StateQuery(
        building,
        [[1 / ROOMS] * ROOMS + [0]],
        owners=[[sensor] for sensor in sensors],
        bound=4,
        known_inputs=["heating"],
        labels="mean temperature [K]",
    )


def steered(query, lqg, noises):
    """The mean temperature at each step, with the private controller in the loop."""
    stream, states, means = lqg.stream(), np.zeros(query.nstates), []
    for noise in noises.T:
        heating = stream.step(query.C @ states + query.D[:, 1:] @ noise)
        means.append(query.L[0] @ states)
        states = query.A @ states + query.B @ [*heating, *noise]
    return means


def designs(query):
    """The private estimator, and the controller that keeps every room at its usual temperature."""
    lqg = dpc.private_lqg(query, BUDGET, Q=np.diag([1] * ROOMS + [0]), R=1)
    return dpc.two_stage(query, BUDGET), lqg


def plot(query, mechanism, lqg):
    figure, (estimate, control) = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
    heating = np.zeros(STEPS)
    readings, truth = dpc.simulate(query, STEPS, inputs=heating, rng=0)
    readings[2:ROOMS, OUTAGE] = np.nan
    released = mechanism.release(readings, inputs=heating, missing=0)
    released.plot(ax=np.array([[estimate]]), label="private estimate, 95% band")
    estimate.plot(truth.time, truth.outputs, color="black", linewidth=1, label="truth")
    estimate.axvspan(*truth.time[[OUTAGE.start, OUTAGE.stop]], color="0.92", zorder=0)
    estimate.set(title="Ten of the twelve sensors drop out in the grey period", xlabel="")
    estimate.legend()

    noises = np.random.default_rng(0).standard_normal((query.ninputs - 1, STEPS))
    idle = ct.forced_response(query, U=np.vstack([heating, noises])).states
    control.plot(truth.time, query.L[0] @ idle, color="0.6", label="constant heating")
    control.plot(truth.time, steered(query, lqg, noises), label="private LQG")
    control.set(title="The shared heating", xlabel="Time [h]", ylabel=query.labels[0])
    control.legend()
    return figure


def main(image):
    query = temperatures()
    mechanism, lqg = designs(query)
    print(f"{mechanism}\n\nThe private controller has a predicted cost of {lqg.cost:.3g} a step.")
    plot(query, mechanism, lqg).savefig(image, dpi=110)
    print(f"Saved {image}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("image", nargs="?", default="building.png", help="the plot to write")
    main(**vars(parser.parse_args()))
