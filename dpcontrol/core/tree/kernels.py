"""The sums of a tree's blocks, on pairs of doubles, compiled. `gate.py` bounds their rounding."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..checks import Array
from ..compiler.jit import floats, integers, kernel
from ..sums.kernels import _two_sum


@kernel(
    integers(1), types.int64, floats(3), floats(3),
    microseconds=lambda tree, first, unfinished, channel: len(tree) * channel.size,
)  # fmt: skip
def sum_blocks(tree: NDArray[np.int64], first: int, unfinished: Array, channel: Array) -> None:
    """Replace each value of the (pair, width, time) `channel`, which begins at step `first`, by the
    sum of the longest block that ends there.

    `unfinished` is (pair, width, levels), and holds the sum so far of each level's current block.
    """
    _, width, steps = channel.shape
    for row in range(width):
        for step in range(steps):
            high, low = channel[0, row, step], channel[1, row, step]
            for level in range(len(tree)):
                total, rest = _two_sum(unfinished[0, row, level], high)
                total, rest = _two_sum(total, rest + (unfinished[1, row, level] + low))
                if (first + step + 1) % tree[level] == 0:
                    channel[0, row, step], channel[1, row, step] = total, rest
                    total, rest = 0.0, 0.0
                unfinished[0, row, level], unfinished[1, row, level] = total, rest
