"""Smoothing and forecasting, each beside the release that it starts from."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import dpcontrol as dpc

from .harness import CAR, Row, at_most, random_query, time_ratio, traffic

BUDGET = dpc.Budget(np.log(3), 0.05)
STEPS = 20_000


def jobs() -> Iterator[tuple[str, dpc.Mechanism]]:
    yield "200 cars", dpc.design(traffic(), BUDGET)
    yield "one car", dpc.design(traffic(1), BUDGET)
    yield "200 cars, fixed postfilter", dpc.output_perturbation(traffic(), BUDGET)
    yield "20 states", dpc.two_stage(random_query(20, 0, bound=1, noise=1), BUDGET)
    coming_and_going = dpc.StateQuery(
        CAR, [[0, 1]], bound=20, count=17, presence="varying", statistic="mean"
    )
    yield "17 cars that come and go", dpc.two_stage(coming_and_going, BUDGET)


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", dpc.NotPrivateWarning)
    for name, mechanism in jobs():
        readings, _ = dpc.simulate(mechanism.queries[0], STEPS, rng=0)
        release = partial(mechanism.release, readings)
        released, work = release(), f"{name}, {STEPS:,} steps"
        smooth = time_ratio(partial(mechanism.smooth, released), release, 7)
        forecast = time_ratio(partial(mechanism.forecast, released, 1), release, 7)
        yield at_most(f"{work}: smooth, over the release", smooth, 10)
        yield at_most(f"{work}: one step of forecast, over the release", forecast, 2)
