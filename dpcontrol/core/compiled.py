"""The arithmetic that touches private data, compiled.

Sums over participants are exact. Prefilters run on pairs of doubles (high, low), which carry about
104 bits. `rounding.py` bounds what is left.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from .checks import Array
from .jit import floats, inline, integers, kernel

_TILE = 32


@intrinsic
def _fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c`` with one rounding, on any processor."""
    return types.float64(a, b, c), lambda _, builder, __, arguments: builder.fma(*arguments)


@inline
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded sum and its exact error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def _split(value: float, coarse: float, fine: float) -> tuple[float, float]:
    """Round to the fine grid, as a multiple of the coarse grid and the rest.

    Adding and subtracting 1.5 * 2^52 grid steps rounds to that grid.
    """
    high = (value + coarse) - coarse
    return high, ((value - high) + fine) - fine


@kernel(floats(3), types.float64)
def carry(totals: Array, coarse: float) -> None:
    """Move whole coarse steps from the low to the high totals, so that both stay exact."""
    for signal in range(totals.shape[1]):
        high, low = totals[0, signal], totals[1, signal]
        for step in range(len(high)):
            moved = (low[step] + coarse) - coarse
            high[step] += moved
            low[step] -= moved


@kernel(floats(3, readonly=True), floats(2, readonly=True), types.float64, types.float64, floats(3))
def add_readings(readings: Array, ranges: Array, coarse: float, fine: float, totals: Array) -> bool:
    """Clip, round and add (participants, signals, time) readings to `totals`, exactly.

    A row of `ranges` holds a signal's clipping range and then its accepted range. Returns False,
    and spoils `totals`, if a reading is outside the latter or NaN.
    """
    participants, signals, steps = readings.shape
    accepted = True
    for first in range(0, participants, 256):
        last = min(first + 256, participants)
        grouped = last - (last - first) % 4
        for signal in range(signals):
            floor, ceiling = ranges[signal, 0], ranges[signal, 1]
            least, most = ranges[signal, 2], ranges[signal, 3]
            high, low = totals[0, signal], totals[1, signal]
            # Four rows at a time keep the loop waiting on memory, not on the totals.
            for row in range(first, grouped, 4):
                for step in range(steps):
                    high_sum, low_sum = high[step], low[step]
                    for offset in range(4):
                        value = readings[row + offset, signal, step]
                        accepted &= (value >= least) & (value <= most)
                        parts = _split(min(max(value, floor), ceiling), coarse, fine)
                        high_sum += parts[0]
                        low_sum += parts[1]
                    high[step], low[step] = high_sum, low_sum
            for row in range(grouped, last):
                for step in range(steps):
                    value = readings[row, signal, step]
                    accepted &= (value >= least) & (value <= most)
                    parts = _split(min(max(value, floor), ceiling), coarse, fine)
                    high[step] += parts[0]
                    low[step] += parts[1]
        carry(totals, coarse)
    return accepted


@kernel(integers(1), integers(1), floats(2, True), integers(2), floats(3), floats(4), floats(3))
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

    The lanes are filters whose [[A, B], [C, D]] share one compressed-row pattern. `state` is
    (pair, states, lanes), `totals` (lanes, pair, signals, time), `channel` (pair, width, time).
    """
    lanes, _, signals, steps = totals.shape
    states, outputs = state.shape[1], slots.shape[1]
    high, low = np.empty((states + signals, lanes)), np.empty((states + signals, lanes))
    next_high, next_low = np.empty((states + outputs, lanes)), np.empty((states + outputs, lanes))
    tile = np.empty((2, outputs, min(_TILE, steps), lanes))
    for row in range(states):
        for lane in range(lanes):
            high[row, lane], low[row, lane] = state[0, row, lane], state[1, row, lane]

    for first in range(0, steps, _TILE):
        length = min(_TILE, steps - first)
        for step in range(length):
            for signal in range(signals):
                for lane in range(lanes):
                    high[states + signal, lane], low[states + signal, lane] = _two_sum(
                        totals[lane, 0, signal, first + step], totals[lane, 1, signal, first + step]
                    )
            for row in range(states + outputs):
                for lane in range(lanes):
                    next_high[row, lane] = next_low[row, lane] = 0.0
                for entry in range(starts[row], starts[row + 1]):
                    column = columns[entry]
                    for lane in range(lanes):
                        factor = values[entry, lane]
                        product = factor * high[column, lane]
                        lost = _fma(factor, high[column, lane], -product)
                        next_high[row, lane], error = _two_sum(next_high[row, lane], product)
                        next_low[row, lane] += error + _fma(factor, low[column, lane], lost)
            for row in range(states):
                for lane in range(lanes):
                    high[row, lane], low[row, lane] = _two_sum(
                        next_high[row, lane], next_low[row, lane]
                    )
            for row in range(outputs):
                for lane in range(lanes):
                    tile[0, row, step, lane] = next_high[states + row, lane]
                    tile[1, row, step, lane] = next_low[states + row, lane]
        for lane in range(lanes):
            for row in range(outputs):
                slot = slots[lane, row]
                for step in range(length):
                    at = first + step
                    total, error = _two_sum(channel[0, slot, at], tile[0, row, step, lane])
                    error += channel[1, slot, at] + tile[1, row, step, lane]
                    channel[0, slot, at], channel[1, slot, at] = _two_sum(total, error)

    for row in range(states):
        for lane in range(lanes):
            state[0, row, lane], state[1, row, lane] = high[row, lane], low[row, lane]


@kernel(
    floats(3, readonly=True),
    types.int64,
    types.Array(types.uint64, 1, "C", readonly=True),
    floats(1, readonly=True),
    floats(2, readonly=True),
    types.float64,
    floats(2),
)
def round_noisy(
    values: Array,
    first: int,
    words: NDArray[np.uint64],
    quantiles: Array,
    scales: Array,
    quantile_error: float,
    noisy: Array,
) -> int:
    """Round value + noise to the grid, from step `first` on; see `noise.py`.

    A row of `scales` holds a grid step and sigma in such steps. Where the cell is in doubt this
    writes NaN. Returns the number of those.
    """
    width = values.shape[1]
    doubts = 0
    for row in range(width):
        grid, sigma = scales[row, 0], scales[row, 1]
        for step in range(len(words) // width):
            word, quantile = words[step * width + row], quantiles[step * width + row]
            high, low = values[0, row, first + step] / grid, values[1, row, first + step] / grid
            whole_high, whole_low = np.rint(high), np.rint(low)
            noise = sigma * (quantile if word & np.uint64(1) else -quantile)
            position = ((high - whole_high) + (low - whole_low)) + noise
            cell = np.rint(position)
            doubt = sigma * (quantile_error + 2.0 / float(word >> np.uint64(1)))
            if abs(position - cell) + doubt < 0.5:
                # One rounding of an exact integer, and + 0.0 hides the sign of zero.
                noisy[row, first + step] = (whole_high + (whole_low + cell)) * grid + 0.0
            else:
                noisy[row, first + step] = np.nan
                doubts += 1
    return doubts
