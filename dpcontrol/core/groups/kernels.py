"""`sums.kernels.add_readings` for signals that are mostly zero.

It is exact for the same reasons. Each value is rounded alone, by the same `split_on_grids`; a total
takes at most one value from each participant, and so at most 256 between two carries; and the zeros
that are left out would have added nothing. The values lie in the range that the grid was made for.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..checks import Array
from ..compiler.jit import each, floats, inline, integers, kernel, where
from ..sums.kernels import BETWEEN_CARRIES, clip_to, split_on_grids


@inline
def _add_ungrouped(
    readings: Array, rule: Array, coarse: float, fine: float, high: Array, low: Array, seen: Array
) -> None:
    """Without a branch, so that several steps are added at once."""
    floor, ceiling, middle = rule[0], rule[1], rule[2]
    for step in each(len(readings)):
        value = readings[step]
        here = abs(value) < np.inf
        parts = split_on_grids(
            where(here, clip_to(value, floor, ceiling) - middle, 0.0), coarse, fine
        )
        high[step] += parts[0]
        low[step] += parts[1]
        seen[step] += where(here, 1.0, 0.0)


def _time_to_add(readings: Array, groups: Array, *_: object) -> float:
    participants, span = readings.shape
    if groups.size:
        return 4 * readings.size
    return participants * min(3 * span, 15) + 0.02 * readings.size + 2 * span


@kernel(
    floats(2, readonly=True), integers(2), floats(1), types.int64, types.int64,
    types.float64, types.float64, floats(3), floats(1),
    microseconds=_time_to_add,
)  # fmt: skip
def add_sent(
    readings: Array,
    groups: NDArray[np.int64],
    rule: Array,
    rows: int,
    first: int,
    coarse: float,
    fine: float,
    totals: Array,
    present: Array,
) -> None:
    """See `SeriesRule.add`. `rule` is (low, high, middle, weight), and `groups` may be empty."""
    participants, span = readings.shape
    floor, ceiling, middle = rule[0], rule[1], rule[2]
    weight = split_on_grids(rule[3], coarse, fine)
    count, last = totals.shape[1] // rows, first + span
    seen = np.empty(span)
    touched = np.zeros(count, np.bool_)
    for start in range(0, participants, BETWEEN_CARRIES):
        batch = range(start, min(start + BETWEEN_CARRIES, participants))
        seen[:] = 0.0
        if groups.size == 0:
            touched[0] = True
            high, low = totals[0, 0, first:last], totals[1, 0, first:last]
            for who in batch:
                _add_ungrouped(readings[who], rule, coarse, fine, high, low, seen)
            if rows == 2:
                # Each product equals a sum of at most 256 equal parts, which is exact.
                for step in range(span):
                    totals[0, 1, first + step] += seen[step] * weight[0]
                    totals[1, 1, first + step] += seen[step] * weight[1]
        else:
            for who in batch:
                for step in range(span):
                    value, group = readings[who, step], groups[who, step]
                    if abs(value) < np.inf and 0 <= group < count:
                        row, at = np.uint64(group * rows), np.uint64(first + step)
                        parts = split_on_grids(
                            clip_to(value, floor, ceiling) - middle, coarse, fine
                        )
                        totals[0, row, at] += parts[0]
                        totals[1, row, at] += parts[1]
                        if rows == 2:
                            totals[0, row + np.uint64(1), at] += weight[0]
                            totals[1, row + np.uint64(1), at] += weight[1]
                        seen[step] += 1.0
                        touched[group] = True
        for step in range(span):
            present[first + step] += seen[step]
        for index in range(count * rows):
            if touched[index // rows]:
                high, low = totals[0, index, first:last], totals[1, index, first:last]
                for step in each(span):
                    moved = (low[step] + coarse) - coarse
                    high[step] += moved
                    low[step] -= moved
        touched[:] = False
