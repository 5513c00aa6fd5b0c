"""The time that `design` spends beyond that of its winner, and on a model with a constant."""

from collections.abc import Iterator
from functools import partial

import control as ct
import numpy as np

import dpcontrol as dpc

from .harness import Row, at_most, best_time, time_ratio

BUDGET = dpc.Budget(np.log(3), 0.05)
WINNERS = {
    "input perturbation": dpc.input_perturbation,
    "output perturbation": dpc.output_perturbation,
    "two-stage": dpc.two_stage,
    "zero-forcing": dpc.zero_forcing,
}


def weekly_pattern(noise: float) -> dpc.StateQuery:
    B, D = noise * np.eye(168, 2), [[0, 1]]
    sys = ct.ss(np.roll(np.eye(168), 1, axis=0), B * [1, 0], np.eye(1, 168), D, dt=3600)
    return dpc.StateQuery(sys, np.eye(1, 168), bound=10, count=500)


def delay(steps: int) -> ct.StateSpace:
    A = np.eye(steps + 1, k=-1)
    A[0, 0] = 0.9
    return ct.ss(A, np.eye(steps + 1, 2) * [1, 0], np.eye(1, steps + 1, steps), [[0, 1]], dt=1)


def biased_sensor(**start: float) -> dpc.StateQuery:
    sys = ct.ss(np.diag([0.9, 1]), [[1, 0], [0, 0]], [[1, 1]], [[0, 0.5]], dt=1)
    return dpc.StateQuery(sys, [[1, 0]], bound=5, count=100, **start)


def run() -> Iterator[Row]:
    pure_delay = ct.tf(1, np.eye(1, 201)[0], dt=1)
    for name, query in {
        "a drifting weekly pattern of 168 states": weekly_pattern(0.1),
        "a fixed weekly pattern of 168 states": weekly_pattern(0),
        "a model with a delay of 200 steps": dpc.StateQuery(
            delay(200), np.eye(1, 201, 200), bound=1, count=50
        ),
        "a filter that delays by 200 steps": dpc.FilterQuery(pure_delay, bound=1, count=50),
    }.items():
        winner = partial(WINNERS[dpc.design(query, BUDGET).name], query, BUDGET)
        ratio = time_ratio(partial(dpc.design, query, BUDGET), winner, repeat=3)
        yield at_most(
            f"design for {name}: time / the winner's", ratio, 2, f"{best_time(winner, 1):.2f} s"
        )

    biased = biased_sensor(initial_covariance=1)
    plain = dpc.StateQuery(
        ct.ss(np.diag([0.9, 0.5]), np.eye(2), [[1, 1]], [[0, 0.5]], 1), [[1, 0]], bound=5, count=100
    )
    ratio = time_ratio(partial(dpc.compare, biased, BUDGET), partial(dpc.compare, plain, BUDGET), 3)
    seconds = best_time(partial(dpc.compare, biased, BUDGET), 1)
    yield at_most("compare with a constant bias: time / without", ratio, 10, f"{seconds:.2f} s")
    releases = [
        partial(dpc.design(query, BUDGET).release, dpc.simulate(query, 100_000, rng=0).readings)
        for query in (biased, plain)
    ]
    ratio, seconds = time_ratio(*releases, 3), best_time(releases[0], 1)
    yield at_most("release of 1e5 steps with it: time / without", ratio, 10, f"{seconds:.2f} s")
