"""The loops of a season. Harmonics lie along the last axis, the cosines above the sines."""

import math

import numpy as np
from numba import types

from ....core.checks import Array
from ....core.compiler.jit import floats, integers, kernel

_ROWS = floats(2, readonly=True)


@kernel(
    *(types.float64, integers(1), types.int64, types.int64, types.int64, _ROWS, _ROWS),
    *(floats(3, readonly=True), floats(3), floats(2), floats(2)),
)
def follow(
    period: float,
    orders: Array,
    begin: int,
    end: int,
    first: int,
    values: Array,
    noises: Array,
    harmonics: Array,
    sums: Array,
    totals: Array,
    shapes: Array,
) -> None:
    """Draw `harmonics` from step `first` on, within the cycle from `begin` to `end`.

    Adds to `sums` the harmonics of what is left of each row, then those of a constant and of a
    ramp. `totals` gets the means of what is left, of its noise, and of the cycle's last values.
    """
    rows, count, length = len(values), len(orders), end - begin
    waves, ending = np.empty((2, count)), max(length // 8, 1)
    for t in range(values.shape[1]):
        step = first + t
        angle = 2 * math.pi * (step % period) / period
        turn, wave, order = complex(math.cos(angle), math.sin(angle)), complex(1, 0), 0
        for h in range(count):
            while order < orders[h]:
                wave, order = wave * turn, order + 1
            size = 1.0 if 2 * order == period else math.sqrt(2)  # For a mean square of 1.
            waves[0, h], waves[1, h] = size * wave.real, size * wave.imag
        for row in range(rows + 2):
            rest = 1.0 if row == rows else (step - (begin + end - 1) / 2) / length
            if row < rows:
                shape = 0.0
                for h in range(count):
                    shape += harmonics[row, 0, h] * waves[0, h] + harmonics[row, 1, h] * waves[1, h]
                shapes[row, t], rest = shape, values[row, t] - shape
                totals[0, row] += rest / length
                totals[1, row] += noises[row, t] / length
                if step >= end - ending:
                    totals[2, row] += values[row, t] / ending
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
