"""Splits for Laplace noise, whose size is set by the prefilter's gain from l1 to l1.

That gain is at least the gain at every frequency, so shaping the spectrum never pays. A running
total has another way: a tree of L levels needs L times the noise, but sums only a few noisy blocks.
"""

import itertools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.gains.absolute import absolute_gain
from ...core.systems import Matrices, static
from ...core.tree.shape import Tree, most_blocks
from ...estimation.tree import TreePostfilter, total_gains
from ...linear.algebra import h2_squared


class Split(NamedTuple):
    """Without noise, these give the filter that was asked for."""

    prefilter: Matrices
    postfilter: Matrices
    tree: Tree | None = None


def pure_splits(F: Matrices, horizon: int | None) -> Iterator[Split]:
    """Noise on the inputs or on the outputs, with a tree or without, from the best on."""
    outputs, inputs = map(np.eye, F.D.shape)
    plain = [Split(static(inputs), F), Split(F, static(outputs))]
    trees = []
    if horizon is not None and (gains := total_gains(F)) is not None:
        past, direct = gains
        if np.array_equal(past, direct) or not direct.any():
            # Every output is the total of a mixture of the inputs, so that can be summed instead.
            total = Matrices(outputs, outputs, outputs, outputs * direct.any())
            plain[1] = Split(static(past), total)
        if len(tree := best_tree(horizon)) > 1:
            trees = [split._replace(tree=tree) for split in plain if not len(split.prefilter.A)]

    def cost(split: Split) -> float:
        G, H, tree = split
        if tree is None:
            energy = h2_squared(H, horizon)
        else:
            energy = TreePostfilter(tree, H, len(tree), horizon or 1).mse
        return float(np.square(absolute_gain(G, inputs, horizon)) * energy)

    priced = [(cost(split), split) for split in (*plain, *trees)]
    return (
        split for price, split in sorted(priced, key=lambda pair: pair[0]) if 0 < price < np.inf
    )


def best_tree(horizon: int) -> Tree:
    """The tree with the least error at its worst step. With one level, it is no tree at all."""
    return min(_even_trees(horizon), key=lambda tree: len(tree) ** 2 * most_blocks(tree, horizon))


def _even_trees(horizon: int) -> Iterator[Tree]:
    """Those in which each block holds about as many of the next shorter as the horizon does."""
    yield (1,)
    for levels in range(2, horizon.bit_length()):
        middle = round(horizon ** (1 / levels))
        for ratio, larger in itertools.product(
            range(max(middle - 2, 2), middle + 2), range(levels)
        ):
            ratios = [ratio + (level < larger) for level in range(levels - 1)]
            if (tree := tuple(itertools.accumulate(ratios, operator.mul, initial=1)))[
                -1
            ] <= horizon:
                yield tree
