"""Which steps each value of a tree's channel is the sum of."""

import itertools
from typing import Any

from ..checks import whole

# The lengths of the blocks at each level: the first is 1, and each divides the next. After s steps
# the channel shows the sum of the longest block that ends there, which is the longest whose length
# divides s. The blocks of one level do not overlap, so a step is in at most one for each level.
Tree = tuple[int, ...]


def checked_tree(tree: Any, horizon: int | None) -> Tree:
    if not isinstance(tree, list | tuple):
        raise TypeError(f"tree must list block lengths, such as (1, 10, 100), got {tree!r}")
    lengths = tuple(whole("each of tree", length) for length in tree)
    nested = all(b > a and b % a == 0 for a, b in itertools.pairwise(lengths))
    if lengths[:1] != (1,) or not nested:
        raise ValueError(
            "tree must list block lengths that start at 1, each a larger multiple of the one "
            f"before, such as (1, 10, 100); got {tree!r}"
        )
    if horizon is None or horizon < lengths[-1]:
        raise ValueError(f"tree needs a horizon of at least its longest block, {lengths[-1]} steps")
    return lengths


def most_blocks(tree: Tree, steps: int) -> int:
    """The most blocks that it takes to cover the first s steps, for any s up to `steps`.

    That is the sum of the digits of s, if `tree` gives their place values. It is largest for
    `steps` itself, or where one of its digits is lowered and all those below it are full.
    """

    def digit_sum(number: int) -> int:
        lower = sum(number % b // a for a, b in itertools.pairwise(tree))
        return lower + number // tree[-1]

    return max(digit_sum((steps + 1) // length * length - 1) for length in tree if length <= steps)
