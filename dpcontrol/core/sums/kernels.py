"""The arithmetic that touches private data.

Sums over participants are exact. Prefilters run on pairs of doubles (high, low), which carry about
104 bits. `rounding.py` bounds what is left.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import Array
from ..compiler import LANES
from ..compiler.jit import add_up, each, floats, inline, integers, kernel
from ..compiler.lanes import fma, gather, load, scatter, store, zeros

BETWEEN_CARRIES = 256  # Participants. The low totals have room for so many; see `rounding.py`.
_ROWS_AT_ONCE = 8
_FEW_STEPS = 8  # In a shorter block, such as one step of a stream, the inner loop is over the rows.
_TILE = 504  # Steps filtered before their outputs are added to the channel.

# A signal's clipping range, its accepted range, and its `coarse` and `fine`.
Rule = tuple[float, float, float, float, float, float]


@inline
def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum and its exact error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def clip_to(value: float, floor: float, ceiling: float) -> float:
    """How every kernel clips a reading. NaN stays NaN."""
    return min(max(value, floor), ceiling)


@inline
def split_on_grids(value: float, coarse: float, fine: float) -> tuple[float, float]:
    """Round to the fine grid, as a multiple of the coarse grid and the rest.

    Adding and subtracting 1.5 * 2^52 grid steps rounds to that grid.
    """
    high = (value + coarse) - coarse
    return high, ((value - high) + fine) - fine


@inline
def _add_rows(
    readings: Array, signal: int, rows: range, rule: Rule, clips: bool, high: Array, low: Array
) -> int:
    """Add `_ROWS_AT_ONCE` rows from each of `rows`. Counts the steps that had a refused reading.

    This loop sets the speed of a large release. With several rows in each pass it waits on the
    readings' memory and not on the totals. A NaN needs no test of its own, as it reaches the sum.
    """
    floor, ceiling, least, most, coarse, fine = rule
    refused = 0
    for row in rows:
        for step in each(len(high)):
            high_sum, low_sum, lowest, highest = high[step], low[step], least, most
            for offset in range(_ROWS_AT_ONCE):
                value = readings[row + offset, signal, step]
                lowest, highest = min(lowest, value), max(highest, value)
                parts = split_on_grids(
                    clip_to(value, floor, ceiling) if clips else value, coarse, fine
                )
                high_sum, low_sum = high_sum + parts[0], low_sum + parts[1]
            high[step], low[step] = high_sum, low_sum
            refused = add_up(refused, (lowest < least) | (highest > most) | (high_sum != high_sum))
    return refused


@inline
def _intake(value: Any, rule: Rule) -> tuple[Any, Any, Any]:
    """A reading's two parts after clipping, and whether it is refused."""
    floor, ceiling, least, most, coarse, fine = rule
    high, low = split_on_grids(clip_to(value, floor, ceiling), coarse, fine)
    return high, low, (value < least) | (value > most) | (value != value)


@kernel(floats(3), floats(2, readonly=True), microseconds=lambda totals, _: 3 * totals.shape[1])
def carry(totals: Array, grids: Array) -> None:
    """Move whole coarse steps from the low to the high totals, so that both stay exact."""
    for signal in range(totals.shape[1]):
        high, low, coarse = totals[0, signal], totals[1, signal], grids[signal, 0]
        for step in each(len(high)):
            moved = (low[step] + coarse) - coarse
            high[step] += moved
            low[step] -= moved


def _time_to_add(readings: Array, *_: Array) -> float:
    participants, signals, steps = readings.shape
    loops = participants if steps >= _FEW_STEPS else steps * (1 + participants / BETWEEN_CARRIES)
    return 20 * loops * signals + 0.02 * readings.size


@kernel(
    floats(3, readonly=True), floats(2, readonly=True), floats(2, readonly=True), floats(3),
    microseconds=_time_to_add,
)  # fmt: skip
def add_readings(readings: Array, ranges: Array, grids: Array, totals: Array) -> bool:
    """Clip, round and add (participants, signals, time) readings to `totals`, exactly.

    A row of `ranges` holds a signal's clipping range and then its accepted range, and one of
    `grids` its `coarse` and `fine`. Returns False, and spoils `totals`, if a reading is NaN or is
    not accepted.
    """
    participants, signals, steps = readings.shape
    refused = 0
    for first in range(0, participants, BETWEEN_CARRIES):
        last = min(first + BETWEEN_CARRIES, participants)
        for signal in range(signals):
            limits, grid = ranges[signal], grids[signal]
            rule = limits[0], limits[1], limits[2], limits[3], grid[0], grid[1]
            high, low = totals[0, signal], totals[1, signal]
            if steps < _FEW_STEPS:
                for step in range(steps):
                    high_sum, low_sum = high[step], low[step]
                    for row in each(first, last):
                        parts = _intake(readings[row, signal, step], rule)
                        high_sum, low_sum = add_up(high_sum, parts[0]), add_up(low_sum, parts[1])
                        refused = add_up(refused, parts[2])
                    high[step], low[step] = high_sum, low_sum
                continue
            grouped = last - (last - first) % _ROWS_AT_ONCE
            rows = range(first, grouped, _ROWS_AT_ONCE)
            # Each call is compiled apart, so the second has no clipping in its loop.
            if limits[0] > -np.inf or limits[1] < np.inf:
                refused += _add_rows(readings, signal, rows, rule, True, high, low)
            else:
                refused += _add_rows(readings, signal, rows, rule, False, high, low)
            for row in range(grouped, last):
                for step in each(steps):
                    parts = _intake(readings[row, signal, step], rule)
                    high[step] += parts[0]
                    low[step] += parts[1]
                    refused = add_up(refused, parts[2])
        carry(totals, grids)
    return refused == 0


def _time_to_filter(starts: Array, columns: Array, *others: Array) -> float:
    lanes, _, signals, steps = others[-2].shape
    return steps * (25 * len(columns) + (6 + lanes) * len(starts) + 10 * signals)


@kernel(
    integers(1), integers(1), floats(2, True), integers(2), floats(3), floats(4), floats(3),
    microseconds=_time_to_filter,
)  # fmt: skip
def run_prefilters(
    starts: NDArray[np.int64],
    columns: NDArray[np.int64],
    values: Array,
    slots: NDArray[np.int64],
    state: Array,
    totals: Array,
    channel: Array,
) -> None:
    """Filter each lane's totals and add the outputs to its `slots` of `channel`.

    The lanes are filters whose [[A, B], [C, D]] share one compressed-row pattern; spare lanes of
    `values` and `state` repeat the last. `state` is (pair, states, LANES), `totals` (lanes, pair,
    signals, time), and `channel` (pair, width, time).
    """
    lanes, _, signals, steps = totals.shape
    states, outputs, length = state.shape[1], slots.shape[1], min(_TILE, steps)
    current = np.empty((2 * (states + signals), LANES))
    tile = np.empty((lanes, 2, outputs, length))
    for first in range(0, steps, length):
        for step in range(min(length, steps - first)):
            for row in range(states):
                store(current, 2 * row, load(state, row))
                store(current, 2 * row + 1, load(state, states + row))
            for signal in range(signals):
                place, half = signal * steps + first + step, signals * steps
                high, low = _two_sum(
                    gather(totals, place, 2 * half, lanes),
                    gather(totals, place + half, 2 * half, lanes),
                )
                store(current, 2 * (states + signal), high)
                store(current, 2 * (states + signal) + 1, low)
            for row in range(states + outputs):
                high = low = zeros()
                start = np.uint64(starts[row])
                for entry in range(start, np.uint64(starts[row + 1])):
                    factor, column = load(values, entry), 2 * columns[entry]
                    product = factor * load(current, column)
                    lost = fma(factor, load(current, column), zeros() - product)
                    lost = fma(factor, load(current, column + 1), lost)
                    if entry == start:
                        high, low = product, lost
                    else:
                        high, error = _two_sum(high, product)
                        low = low + (error + lost)
                if row < states:
                    high, low = _two_sum(high, low)
                    store(state, row, high)
                    store(state, states + row, low)
                else:
                    place, half = (row - states) * length + step, outputs * length
                    scatter(tile, place, 2 * half, lanes, high)
                    scatter(tile, place + half, 2 * half, lanes, low)
        for lane in range(lanes):
            for row in range(outputs):
                slot = slots[lane, row]
                for step in range(min(length, steps - first)):
                    at = np.uint64(first + step)
                    total, rest = _two_sum(channel[0, slot, at], tile[lane, 0, row, step])
                    rest += channel[1, slot, at] + tile[lane, 1, row, step]
                    channel[0, slot, at], channel[1, slot, at] = _two_sum(total, rest)
