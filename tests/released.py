"""Runs that an earlier release began, and left as the checkpoints in `fixtures/parties_v2`.

Each run has a design, a way to open its stream, and what the stream is given for a slice of steps.
Release 2 ran the `EARLY` steps with seed 0, wrote a checkpoint, and recorded the `LATE` ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import control as ct
import numpy as np

import dpcontrol as dpc

EARLY, LATE = slice(0, 12), slice(12, 20)
BUDGET = dpc.Budget(1, 1e-5)
RAMPS = np.outer([1.0, 1.1, 0.9], np.arange(20.0)) / 10
COMING_AND_GOING = np.where(np.arange(20) // 7 == np.arange(3)[:, None], np.nan, RAMPS)
CAR = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)


class Run(NamedTuple):
    design: Callable
    open: Callable
    given: Callable


def cars(**options):
    return dpc.StateQuery(CAR, [[0, 1]], bound=1, count=3, **options)


def varying(**options):
    query = cars(presence="varying", statistic="mean", clip=(-50, 50), max_count=3)
    return dpc.design(query, BUDGET, trusted=False, **options)


def rooms():
    plant = ct.ss(0.9 * np.eye(2), np.eye(2, 4), np.eye(2), np.eye(2, 4, 2), dt=1)
    return dpc.input_perturbation(dpc.StateQuery(plant, [[1, 1]], bound=1, owners=[0, 1]), BUDGET)


def controller():
    plant = ct.ss([[1, 0.1], [0, 0.9]], [[0, 0, 0], [0.1, 0.1, 0]], [[1, 0]], [[0, 0, 0.1]], dt=1)
    query = dpc.StateQuery(plant, [[1, 0]], bound=0.1, known_inputs=[0])
    return dpc.private_lqg(query, BUDGET, np.eye(2), 1)


def nonlinear():
    def update(t, x, u, params):
        return 0.5 * x + np.tanh(u)

    lag = ct.nlsys(update, None, inputs=1, outputs=1, states=1, dt=1)
    return dpc.design(dpc.NonlinearQuery(lag, gain=2, bound=1, count=3), BUDGET)


def wrong_units(designer):
    """The check of the model has gathered evidence by the checkpoint, and warns after it."""
    room = ct.ss(0.9, [[1, 0]], 1, [[0, 1]], dt=1)
    return lambda: designer(dpc.StateQuery(room, 1, bound=0.1, count=3), BUDGET)


def hourly(**options):
    query = dpc.SeriesQuery("1h", clip=(0, 3), window="2h", count=3)
    return dpc.design(query, BUDGET, **options)


def whole(design, **options):
    return design.stream(**options)


def device(design, **options):
    return design.device(**options)


def server(design, rng=0, **options):
    return design.server(0, rng=rng, **options)


def aggregator(design, rng=None, **options):
    return design.aggregator(**options)


def readings(values):
    return lambda design, steps: values[..., steps]


def shares(values):
    def given(design, steps):
        return np.array([design.device(rng=k).step(row[None]) for k, row in enumerate(values)])[
            ..., steps
        ]

    return given


def sums(values):
    def given(design, steps):
        sent, results = shares(values)(design, steps), []
        for k in (0, 1):
            summing = design.server(k, rng=k + steps.start)
            summing.skip(steps.start)
            results.append(summing.step(sent[:, k]))
        return results

    return given


def with_servers():
    return dpc.design(cars(clip=(-50, 50)), BUDGET, servers=2)


ZIGZAG = np.tile(0.75 * 1.85 * (-1.0) ** np.arange(20), (3, 1))
RUNS = {
    "device": Run(lambda: dpc.input_perturbation(cars(), BUDGET), device, readings(RAMPS[:1])),
    "aggregator": Run(lambda: dpc.input_perturbation(cars(), BUDGET), aggregator, readings(RAMPS)),
    "owner_device": Run(rooms, device, readings(RAMPS[:1])),
    "owner_aggregator": Run(rooms, aggregator, readings(RAMPS[:2])),
    "varying_device": Run(varying, device, readings(COMING_AND_GOING[1:2])),
    "varying_aggregator": Run(varying, aggregator, readings(COMING_AND_GOING)),
    "varying_local": Run(varying, whole, readings(COMING_AND_GOING)),
    "sharing_device": Run(lambda: varying(servers=2), device, readings(COMING_AND_GOING[:1])),
    "sharing_aggregator": Run(lambda: varying(servers=2), aggregator, sums(COMING_AND_GOING)),
    "server": Run(with_servers, server, lambda *given: shares(RAMPS)(*given)[:, 0]),
    "server_aggregator": Run(with_servers, aggregator, sums(RAMPS)),
    "controller": Run(controller, whole, readings(RAMPS[:1])),
    "nonlinear": Run(nonlinear, whole, readings(RAMPS)),
    "kalman_check": Run(wrong_units(dpc.two_stage), whole, readings(ZIGZAG)),
    "fixed_check": Run(wrong_units(dpc.output_perturbation), whole, readings(ZIGZAG)),
    "duration": Run(hourly, whole, readings(RAMPS)),
    "duration_device": Run(lambda: hourly(trusted=False), device, readings(RAMPS[:1])),
    "duration_aggregator": Run(lambda: hourly(servers=2), aggregator, sums(RAMPS)),
}
