"""The quick path of the samplers."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..checks import Array
from ..compiler.jit import floats, kernel


@kernel(
    floats(3, readonly=True),
    types.int64,
    types.Array(types.uint64, 1, "C", readonly=True),
    floats(1, readonly=True),
    floats(2, readonly=True),
    types.float64,
    floats(2),
    microseconds=lambda values, first, words, *_: 6 * len(words),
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
    """Round value + noise to the grid, from step `first` on; see `sampler.py`.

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
            # The bits not yet drawn move the probability by up to one part in `word >> 1`.
            doubt = sigma * (quantile_error + 2.0 / float(word >> np.uint64(1)))
            if abs(position - cell) + doubt < 0.5:
                # One rounding of an exact integer, and + 0.0 hides the sign of zero.
                noisy[row, first + step] = (whole_high + (whole_low + cell)) * grid + 0.0
            else:
                noisy[row, first + step] = np.nan
                doubts += 1
    return doubts
