"""The arithmetic that touches private data, compiled.

Sums over participants are exact. Prefilters run on pairs of doubles (high, low), which carry about
104 bits. `rounding.py` bounds what is left.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import Array
from ..compiler import LANES
from ..compiler.jit import floats, inline, integers, kernel
from ..compiler.lanes import fma, gather, load, scatter, store, zeros

_TILE = 504  # Steps filtered before their outputs are added to the channel.


@inline
def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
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


@kernel(floats(3), floats(2, readonly=True))
def carry(totals: Array, grids: Array) -> None:
    """Move whole coarse steps from the low to the high totals, so that both stay exact."""
    for signal in range(totals.shape[1]):
        high, low, coarse = totals[0, signal], totals[1, signal], grids[signal, 0]
        for step in range(len(high)):
            moved = (low[step] + coarse) - coarse
            high[step] += moved
            low[step] -= moved


@kernel(floats(3, readonly=True), floats(2, readonly=True), floats(2, readonly=True), floats(3))
def add_readings(readings: Array, ranges: Array, grids: Array, totals: Array) -> bool:
    """Clip, round and add (participants, signals, time) readings to `totals`, exactly.

    A row of `ranges` holds a signal's clipping range and then its accepted range, and one of
    `grids` its `coarse` and `fine`. Returns False, and spoils `totals`, if a reading is NaN or is
    not accepted.
    """
    participants, signals, steps = readings.shape
    accepted = True
    for first in range(0, participants, 256):
        last = min(first + 256, participants)
        grouped = last - (last - first) % 4
        for signal in range(signals):
            floor, ceiling = ranges[signal, 0], ranges[signal, 1]
            least, most = ranges[signal, 2], ranges[signal, 3]
            coarse, fine = grids[signal, 0], grids[signal, 1]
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
        carry(totals, grids)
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
