"""Adding up the blocks that cover the steps so far, compiled."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.compiler.jit import floats, integers, kernel


@kernel(integers(1), types.int64, floats(2, True), floats(1, True), floats(2), floats(3))
def cover(
    tree: NDArray[np.int64], first: int, blocks: Array, seen: Array, held: Array, totals: Array
) -> None:
    """Run through the (rows, time) sums of `blocks`, from step `first`, skipping those not `seen`.

    `held` is (rows, levels): the total up to the end of each level's last block. `totals` is
    (2, rows, time), and gets the total before each step's block and the total with it.
    """
    rows, steps = blocks.shape
    for step in range(steps):
        level = 0
        while level + 1 < len(tree) and (first + step + 1) % tree[level + 1] == 0:
            level += 1
        for row in range(rows):
            # Without this block, the shorter ones that lie within it have to do.
            before = held[row, level] if seen[step] else held[row, 0]
            after = before + blocks[row, step] if seen[step] else before
            totals[0, row, step], totals[1, row, step] = before, after
            for shorter in range(level + 1):
                held[row, shorter] = after
