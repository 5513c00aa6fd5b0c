"""A gate whose channel shows the sums of a tree's blocks of steps; see `shape.py`.

Summing a block's steps never raises the l1 norm of a change, and a step is in at most one block of
each of the L levels. So the channel changes by at most L times as much as the prefilters' output.
That does not hold in l2, so the budget must be pure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..balls import product_above
from ..budget import Budget
from ..certificate import Certificate, Source
from ..checks import Array
from ..compiler import kernels
from ..gate import Gate, GateState
from ..serial import decode, encode
from ..sums.rounding import Intake
from .shape import Tree


class TreeGate(Gate):
    """The prefilters' states are followed by two more arrays: the sum so far of each level's
    current block, and the number of that block."""

    def __init__(
        self, sources: Sequence[Source], budget: Budget, horizon: int | None, tree: Tree
    ) -> None:
        if not budget.pure:
            raise ValueError(
                "a tree is for a budget whose delta is 0; with a delta, dpc.zero_forcing finds a "
                "prefilter that has less error"
            )
        self._tree = np.array(tree, dtype=np.int64)
        super().__init__(sources, budget, horizon)

    def _plan(self, certificate: Certificate) -> None:
        self.change = product_above(self.change, len(self._tree))
        super()._plan(certificate)

    def _intakes(self, certificate: Certificate, allowance: float, limit: float) -> list[Intake]:
        """Half of each step's allowance goes to the prefilters, whose errors count L times.

        The other half is for the L additions of that step. If the rows' sizes add up to at most M
        at every step, a block of P steps holds at most P M, and an addition of pairs errs by under
        2^-103 of that. Each error reaches the channel once, in each of the two data sets. So
        ``2 L 2^-103 P M`` must be within that half, and it is only half of it.
        """
        levels, longest = len(self._tree), float(self._tree[-1])
        most = min(limit, allowance * 2.0**100 / levels) / longest
        return certificate.intakes(allowance / (2 * levels), most)

    def start(self) -> GateState:
        state, levels = super().start(), len(self._tree)
        own = np.zeros((2, self.width, levels)), np.zeros(levels, np.int64)
        return state._replace(prefilters=(*state.prefilters, *own))

    def _finish(self, exact: Array, prefilters: tuple[Array, ...], first: int) -> tuple[Array, ...]:
        *others, sums, blocks = prefilters
        # A block that ended during an outage is never shown.
        sums = np.where(blocks == first // self._tree, sums, 0.0)
        kernels("core.tree").sum_blocks(self._tree, first, sums, exact)
        return *others, sums, (first + exact.shape[2]) // self._tree

    def saved(self, state: GateState) -> dict[str, Any]:
        others = super().saved(state._replace(prefilters=state.prefilters[:-2]))
        return others | {"tree": encode(state.prefilters[-2:])}

    def resumed(self, saved: dict[str, Any], steps: int) -> GateState:
        state, own = super().resumed(saved, steps), decode(list[Array], saved["tree"])
        if [each.shape for each in own] != [each.shape for each in state.prefilters[-2:]]:
            raise ValueError("its tree does not fit the mechanism")
        return state._replace(prefilters=(*state.prefilters[:-2], *own))
