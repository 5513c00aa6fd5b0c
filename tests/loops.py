"""Small plants for the controller's tests, and a plain loop around them."""

import control as ct
import numpy as np

import dpcontrol as dpc

USUAL = dpc.Budget(1, 1e-5)
SHARP = dpc.Budget(5000, 1e-5)  # So little noise that results can be compared.


def tank(pole=0.9, reach=0.1):
    """Inputs: the control, a measured disturbance, process noise and sensor noise."""
    B, D = [[reach, 0.2, 0.02, 0]], [[0, 0, 0, 0.05]]
    return ct.ss(pole, B, 1, D, dt=1, inputs=["valve", "rain", "w", "v"])


def tanks(sys=None, **options):
    options = {"bound": 0.2, "count": 10, "statistic": "mean", "labels": "level"} | options
    return dpc.StateQuery(sys or tank(), 1, known_inputs=["valve", "rain"], **options)


def steering(query=None, budget=USUAL, **options):
    options = {"Q": 0, "R": 0.1, "controls": ["valve"], "tracking": 1} | options
    return dpc.private_lqg(query or tanks(), budget, **options)


def cart(dt=0.02, **options):
    """A double integrator whose position is measured."""
    sys = ct.ss([[1, dt], [0, 1]], [[0, 0, 0], [dt, 0.002, 0]], [[1, 0]], [[0, 0, 0.01]], dt)
    return dpc.StateQuery(sys, **{"L": [[1, 0]], "bound": 0.05, "known_inputs": [0]} | options)


def levels(stream, steps, reference, *, reach=0.1, load=0.0, actuator=None):
    """The mean level of ten real tanks, which may differ from `tank`, and the controls.

    `reference` and `actuator` are functions of the step; the actuator also takes the control.
    """
    rng, states, applied, record = np.random.default_rng(0), np.zeros(10), None, []
    for step, (w, v) in enumerate(rng.normal(size=(steps, 2, 10))):
        u = stream.step(states + 0.05 * v, reference=reference(step), inputs=0, applied=applied)
        record.append([states.mean(), u[0]])
        if actuator:
            u = applied = actuator(step, u)
        states = 0.9 * states + reach * u + load + 0.02 * w
    return np.transpose(record)
