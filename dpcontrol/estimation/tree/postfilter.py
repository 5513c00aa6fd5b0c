"""The postfilter of a tree."""

import math
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.compiler import kernels
from ...core.evidence import Evidence
from ...core.systems import Matrices
from ...core.tree.shape import Tree, most_blocks
from ..postfilter import Estimate, Postfilter


class TreeState(NamedTuple):
    """For each row and level, the noisy total up to the end of that level's last block.

    The last row counts the blocks that make up each total.
    """

    held: Array


def total_gains(system: Matrices) -> tuple[Array, Array] | None:
    """P and D, if the output is ``P (sum of all earlier inputs) + D (this input)``; else None."""
    A, B, C, D = system
    return (C @ B, D) if len(A) and np.array_equal(A, np.eye(len(A))) else None


class TreePostfilter(Postfilter):
    """Gives the outputs of `system`, a running total of the rows that the `tree` has summed.

    The total S of the first s steps is the sum of a few noisy blocks, one for each unit in the
    digits of s. The output is ``P S_before + D (S - S_before)``. Of the blocks in those two totals,
    some are in both, some are dropped for the new and longer one, and one is new. Each has its own
    noise of deviation `sigma`, which reaches the output through P, P - D and D.
    """

    State = TreeState

    def __init__(self, tree: Tree, system: Matrices, sigma: float, horizon: int) -> None:
        if (gains := total_gains(system)) is None:
            raise ValueError(
                "with a tree, postfilter must be a running total, such as "
                "control.tf([1, 0], [1, -1], True); filter the released totals further yourself"
            )
        self._tree, self._system = np.array(tree, dtype=np.int64), system
        self._past, self._direct = gains
        paths = sigma * np.array([self._past, self._past - self._direct, self._direct])
        self._covariances = paths @ paths.transpose(0, 2, 1)
        self._variances = np.diagonal(self._covariances, axis1=1, axis2=2).T
        self.mse = max(
            float(self._variances.sum(axis=0) @ counts) for counts in _worst_counts(tree, horizon)
        )

    @property
    def caveats(self) -> list[str]:
        return ["that is at the worst step; a release's std has the error at each"]

    @property
    def steady_system(self) -> Matrices:
        """What follows once the blocks have been turned back into steps."""
        return self._system

    def settling_steps(self) -> float:
        return math.inf

    def start(self) -> TreeState:
        return TreeState(np.zeros((self._direct.shape[1] + 1, len(self._tree))))

    def run(self, state: TreeState, evidence: Evidence) -> tuple[Estimate, TreeState]:
        earlier, totals, counts, state = self._totals(state, evidence)
        values = self._direct @ totals + (self._past - self._direct) @ earlier
        return Estimate(values, np.sqrt(self._variances @ counts)), state

    def covariance(self, state: TreeState, evidence: Evidence) -> Array:
        return np.tensordot(self._covariances, self._totals(state, evidence)[2], (0, 0))

    def forecast(self, state: TreeState, future: Evidence) -> Estimate:
        raise ValueError("forecasting needs a SeriesQuery, or a StateQuery's model")

    def _totals(
        self, state: TreeState, evidence: Evidence
    ) -> tuple[Array, Array, Array, TreeState]:
        """The totals before and after each step, the counts of the three kinds of block, and the
        next state."""
        blocks = np.vstack([evidence.channel, np.ones(evidence.steps)])
        seen = np.ones(evidence.steps) if evidence.lost is None else 1.0 - evidence.lost
        held, found = state.held.copy(), np.empty((2, *blocks.shape))
        kernels("estimation.tree").cover(self._tree, evidence.first, blocks, seen, held, found)
        kept, totals = found
        earlier = np.hstack([state.held[:, :1], totals])[:, :-1]
        counts = np.array([kept[-1], earlier[-1] - kept[-1], seen])
        return earlier[:-1], totals[:-1], counts, TreeState(held)


def _worst_counts(tree: Tree, horizon: int) -> list[tuple[int, int, int]]:
    """The blocks that are kept, dropped and new, at the worst step that ends each level's block."""
    return [
        (
            most_blocks(tuple(longer // length for longer in tree[level:]), horizon // length) - 1,
            most_blocks(tree, length - 1) if level else 0,
            1,
        )
        for level, length in enumerate(tree)
    ]
