"""What the bank's models leave out, such as an oscillation, learned from the nearby values."""

from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from .observations import Expectation, Observations, compiled

# One regressor for the lags between each two of these. More cost accuracy on short series.
EDGES = np.array([0, 1, 2, 3, 4, 6, 10, 20], dtype=np.int64)
REACH = int(EDGES[-1])


class LagMemory(NamedTuple):
    fit: Array  # The regression, laid out as its kernel says.
    past: Array  # The last values, and the trust in them.


def start(rows: int) -> LagMemory:
    return LagMemory(np.zeros((rows, len(EDGES) - 1, len(EDGES) + 1)), np.zeros((2, rows, REACH)))


def run(memory: LagMemory, seen: Observations, prediction: Expectation) -> Expectation:
    """Improve each prediction by the values before it. Updates `memory`."""
    around = np.concatenate([memory.past, [seen.values, seen.trust]], axis=2)
    memory.past[:] = around[..., -REACH:]
    return _regress(memory.fit, 1, around, seen, prediction)


def both_ways(memory: LagMemory, seen: Observations, prediction: Expectation) -> Expectation:
    """Improve each prediction by the values on both sides of it."""
    fit = np.zeros(memory.fit.shape)
    around = np.concatenate([memory.past, [seen.values, seen.trust], 0 * memory.past], axis=2)
    _regress(fit, 2, around, seen, prediction)  # So that the first steps gain as the last do.
    return _regress(fit, 2, around, seen, prediction)


def _regress(
    fit: Array, sides: int, around: Array, seen: Observations, prediction: Expectation
) -> Expectation:
    results = np.array(prediction[:2])
    compiled().regress(EDGES, sides, around, seen.noise + prediction.white, fit, results)
    return Expectation(results[0], results[1], prediction.white)
