"""The loops of a season. Harmonics lie along the last axis, the cosines above the sines."""

import math

import numpy as np
from numba import types

from ....core.checks import Array
from ....core.compiler.jit import each, floats, integers, kernel

WEAK = 3.0, 2.0  # A harmonic's neighbours count for at most 3 errors and twice its own power.
THRESHOLD = 1.0  # The power, in that of its error, under which a harmonic is dropped.
TINY = 1e-100

_ROWS = floats(2, readonly=True)


@kernel(
    *(types.float64, integers(1), types.int64, types.int64, types.int64, types.int64),
    *(integers(1), integers(1), _ROWS, _ROWS),
    *(floats(3, readonly=True), floats(3), floats(2), floats(1), floats(2)),
)
def follow(
    period: float,
    orders: Array,
    begin: int,
    end: int,
    start: int,
    stop: int,
    positions: Array,
    reached: Array,
    values: Array,
    noises: Array,
    harmonics: Array,
    sums: Array,
    totals: Array,
    progress: Array,
    shapes: Array,
) -> None:
    """Draw `harmonics` at the steps from `start` to `stop`, in the cycle from `begin` to `end`.

    Adds to `sums` the harmonics of what is left of each row, then those of a constant and of a
    ramp. `totals` gets the means of what is left, of its noise, and of the cycle's last values.
    `progress` counts the measured and the lost steps, and sums the ramp. A position that the
    calendar repeats is measured only once.
    """
    rows, count, length = len(values), len(orders), end - begin
    waves, ending = np.empty((2, count)), end - max(length // 8, 1)
    for t in range(start, stop):
        position = positions[t]
        angle = 2 * math.pi * (position % period) / period
        turn, wave, order = complex(math.cos(angle), math.sin(angle)), complex(1, 0), 0
        for h in range(count):
            while order < orders[h]:
                wave, order = wave * turn, order + 1
            size = 1.0 if 2 * order == period else math.sqrt(2)  # For a mean square of 1.
            waves[0, h], waves[1, h] = size * wave.real, size * wave.imag
        for row in range(rows):
            shape = 0.0
            for h in range(count):
                shape += harmonics[row, 0, h] * waves[0, h] + harmonics[row, 1, h] * waves[1, h]
            shapes[row, t] = shape
        if position <= reached[t]:
            continue
        if noises[0, t] == math.inf:
            progress[1] += 1
            continue
        ramp = (position - (begin + end - 1) / 2) / length
        progress[0] += 1
        progress[2] += ramp
        for row in range(rows + 2):
            rest = 1.0 if row == rows else ramp
            if row < rows:
                rest = values[row, t] - shapes[row, t]
                totals[0, row] += rest / length
                totals[1, row] += noises[row, t] / length
                totals[2, row] += (values[row, t] - totals[2, row]) / max(position - ending + 1, 1)
            rest /= length
            for h in range(count):
                sums[row, 0, h] += rest * waves[0, h]
                sums[row, 1, h] += rest * waves[1, h]


@kernel(_ROWS, integers(2), floats(2))
def nearby(values: Array, bands: Array, means: Array) -> None:
    """The mean of `values` over the band of harmonics around each."""
    for row in range(len(values)):
        for h in range(values.shape[1]):
            total = 0.0
            for other in range(bands[0, h], bands[1, h]):
                total += values[row, other]
            means[row, h] = total / (bands[1, h] - bands[0, h])


@kernel(floats(4, readonly=True), floats(4, readonly=True), integers(2), floats(4))
def shrink(averages: Array, errors: Array, bands: Array, shrunk: Array) -> None:
    """Shrink each harmonic by how far its power, and its neighbours', stands above its error."""
    rates, rows, _, count = averages.shape
    powers, around = np.empty((1, count)), np.empty((1, count))
    for rate in range(rates):
        for row in range(rows):
            own, error, found = averages[rate, row], errors[rate, row, 0], shrunk[rate, row]
            for h in each(count):
                powers[0, h] = (own[0, h] ** 2 + own[1, h] ** 2) / max(error[h], TINY)
            nearby(powers, bands, around)
            for h in each(count):
                ratio = min(around[0, h], WEAK[0] + WEAK[1] * powers[0, h])
                gain = 1 - 1 / max(ratio / THRESHOLD, 1.0)
                found[0, h], found[1, h] = own[0, h] * gain, own[1, h] * gain
