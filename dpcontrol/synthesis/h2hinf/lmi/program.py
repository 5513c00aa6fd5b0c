"""Couple the participants' LMIs through one lambda, as one semidefinite program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import picos

from ....core.systems import Matrices
from .balancing import Balanced
from .theorems import Expression, FullOrderLMIs, ObserverLMIs, Theorem

# The LMIs get a cap this much tighter, so that the solver's tolerance cannot break the real one.
_CAP_MARGIN = 1e-5


class LmiBlock(NamedTuple):
    """One query's LMIs at one alpha, in units that keep their variables near 1."""

    balanced: Balanced
    alpha: float

    @property
    def unit(self) -> float:
        """The unit of the estimate: the larger of the reference filter's two norms."""
        return max(self.balanced.error, self.alpha * self.balanced.gain)

    @property
    def mu_unit(self) -> float:
        """The summed estimation error for which mu is 1."""
        return self.balanced.query.count * self.unit**2

    @property
    def lambda_unit(self) -> float:
        """The squared sensitivity for which gamma2 is 1."""
        return (self.balanced.query.bound * self.unit / self.alpha) ** 2

    def lmis(self, theorem: Theorem, lam: Expression, index: int) -> FullOrderLMIs | ObserverLMIs:
        """The LMIs with T replaced by alpha T. Scaling all inputs alike changes no filter."""
        model, shrink = self.balanced.model, self.balanced.error / self.unit
        model = model._replace(B=shrink * model.B, D=shrink * model.D)
        CT = shrink * self.alpha * self.balanced.deviation
        return theorem(model, CT, lam / self.lambda_unit, index)


class Program:
    """Minimise ``sum_i count_i mu_i + noise_weight * lambda``, or the sum alone under `max_gain`.

    Solve `sdp`, then read the filters and the bounds.
    """

    def __init__(
        self,
        blocks: Sequence[LmiBlock],
        theorem: Theorem,
        noise_weight: float,
        max_gain: float | None,
    ) -> None:
        typical = sum(block.mu_unit for block in blocks)
        if max_gain is None:
            lambda_unit = max(block.lambda_unit for block in blocks)
            lam = lambda_unit * picos.RealVariable("lambda")
            lambdas, noise = [lam] * len(blocks), noise_weight * lam
            typical += noise_weight * lambda_unit
        else:
            cap = max_gain * (1 - _CAP_MARGIN)
            lambdas = [picos.Constant((block.balanced.query.bound * cap) ** 2) for block in blocks]
            noise = 0

        self._lambdas = lambdas
        self._parts = [
            (block, block.lmis(theorem, lambdas[index], index))
            for index, block in enumerate(blocks)
        ]
        self._error = picos.sum([block.mu_unit * lmis.mu for block, lmis in self._parts])
        self.sdp = picos.Problem()
        self.sdp.minimize = (self._error + noise) / typical
        for _, lmis in self._parts:
            self.sdp.add_list_of_constraints(lmis.constraints)

    def filters(self) -> list[Matrices]:
        """Each query's filter, in the user's units."""
        return [block.balanced.restore(lmis.recover()) for block, lmis in self._parts]

    def bounds(self) -> tuple[float, float]:
        """The LMIs' bounds on the summed estimation error and on the squared sensitivity."""
        return self._error.value, max(0.0, *(lam.value for lam in self._lambdas))
