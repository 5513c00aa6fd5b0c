"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import NamedTuple

import control as ct
import numpy as np

import dpcontrol as dpc

CAR = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)


class Row(NamedTuple):
    """One measured figure beside its target."""

    work: str
    measured: float
    target: str
    met: bool
    note: str = ""


def best_time(function: Callable[[], object], repeat: int = 3) -> float:
    """The shortest of `repeat` runs, in seconds."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def time_ratio(ours: Callable[[], object], peer: Callable[[], object], repeat: int = 21) -> float:
    """Our best time over the peer's. Their runs alternate, so that both meet the same load."""
    times = [(best_time(ours, 1), best_time(peer, 1)) for _ in range(repeat)]
    return min(time for time, _ in times) / min(time for _, time in times)


def at_most(work: str, measured: float, limit: float, note: str = "") -> Row:
    return Row(work, measured, f"at most {limit:g}", measured <= limit, note)


def at_least(work: str, measured: float, limit: float, note: str = "") -> Row:
    return Row(work, measured, f"at least {limit:g}", measured >= limit, note)


def traffic(count: int = 200, clip: tuple[float, float] | None = None) -> dpc.StateQuery:
    return dpc.StateQuery(CAR, [[0, 1 / count]], private=[0], bound=100, count=count, clip=clip)


def random_query(states: int, seed: int, *, bound: float, noise: float) -> dpc.StateQuery:
    """A stable model with two signals measured in this `noise`, and one published output."""
    rng = np.random.default_rng(seed)
    A, B, C, L = (rng.normal(size=(rows, states)) for rows in (states, states, 2, 1))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    B, D = np.hstack([B, np.zeros((states, 2))]), noise * np.eye(2, states + 2, states)
    return dpc.StateQuery(ct.ss(A, B, C, D, dt=1), L, bound=bound, count=10)
