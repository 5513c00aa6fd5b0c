"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import NamedTuple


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
