"""Couple the participants' LMIs through one lambda, solve them, and check the filters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import picos

from ...core.errors import DesignError
from ...core.systems import Matrices
from ...linear.accuracy import estimation_error
from ...queries import StateQuery
from .balancing import Balanced, balance, protected_gain
from .theorems import FullOrderLMIs, ObserverLMIs, Plant
from ..solvers import solve

Theorem = type[FullOrderLMIs] | type[ObserverLMIs]
THEOREMS: dict[str, Theorem] = {"lmi": FullOrderLMIs, "observer": ObserverLMIs}

# The LMIs get a cap this much tighter, so that the solver's tolerance cannot break the real one.
_CAP_MARGIN = 1e-5

# A filter whose true norms pass the LMIs' bounds by more than this did not come from a solution.
_BOUND_TOLERANCE = 1e-3


class Solution(NamedTuple):
    """The filters recovered at one scaling.

    `cost` is the problem's objective in their true norms. The bounds are what the LMIs promise.
    """

    filters: list[Matrices]
    scalings: Sequence[float]
    solver: str
    cost: float
    mse_bound: float
    sensitivity_bound: float


class Problem:
    """Minimise ``sum_i count_i mu_i + q m^2 lambda``, or the sum alone under `max_gain`.

    Here q is the number of outputs and m the noise multiplier.
    """

    def __init__(
        self,
        queries: Sequence[StateQuery],
        theorem: Theorem,
        noise_multiplier: float,
        max_gain: float | None,
        solver: str | None,
    ) -> None:
        self._queries, self._theorem = queries, theorem
        self._max_gain, self._solver = max_gain, solver
        self._noise_weight = len(queries[0].model.L) * noise_multiplier**2
        self._models = [self._balance(query) for query in queries]

    def natural_scalings(self) -> list[float]:
        """Alphas that make both norms the same size, whatever each participant's units."""
        if self._max_gain is not None:
            return [model.error / self._max_gain for model in self._models]
        pairs = list(zip(self._queries, self._models, strict=True))
        sensitivity = max(query.bound * model.gain for query, model in pairs)
        if sensitivity == 0:
            raise DesignError(
                "the estimate does not depend on anything protected, so there is nothing to "
                "trade; check L and private="
            )
        return [query.bound * model.error / sensitivity for query, model in pairs]

    def solve(self, scalings: Sequence[float]) -> Solution:
        """Solve with one alpha for each query."""
        blocks = [
            _Block(*block) for block in zip(self._queries, self._models, scalings, strict=True)
        ]
        lambda_unit = max(block.lambda_unit for block in blocks)
        typical = sum(block.mu_unit for block in blocks)
        if self._max_gain is None:
            lam = lambda_unit * picos.RealVariable("lambda")
            lambdas, noise = [lam] * len(blocks), self._noise_weight * lam
            typical += self._noise_weight * lambda_unit
        else:
            cap = self._max_gain * (1 - _CAP_MARGIN)
            lambdas, noise = [picos.Constant((q.bound * cap) ** 2) for q in self._queries], 0

        lmis = [
            self._theorem(block.plant(), lambdas[i] / block.lambda_unit, i)
            for i, block in enumerate(blocks)
        ]
        error = picos.sum([block.mu_unit * lmi.mu for block, lmi in zip(blocks, lmis, strict=True)])
        program = picos.Problem()
        program.minimize = (error + noise) / typical
        for lmi in lmis:
            program.add_list_of_constraints(lmi.constraints)
        solver = solve(program, self._solver, what=f"the LMIs of {self._theorem.title}")

        try:
            filters = [m.restore(lmi.recover()) for m, lmi in zip(self._models, lmis, strict=True)]
        except np.linalg.LinAlgError:
            raise self._unusable(solver, "no filter can be recovered from it") from None
        lambda_bound = max(0.0, *(lam.value for lam in lambdas))
        mse_bound = error.value + self._noise_weight * lambda_bound
        cost = self._checked_cost(filters, mse_bound, solver)
        return Solution(filters, scalings, solver, cost, mse_bound, math.sqrt(lambda_bound))

    def _checked_cost(self, filters: list[Matrices], mse_bound: float, solver: str) -> float:
        """The objective in true norms, as a solver's "optimal" is no certificate."""
        pairs = list(zip(self._queries, filters, strict=True))
        gains = [protected_gain(query, estimator) for query, estimator in pairs]
        if not math.isfinite(max(gains)):
            raise self._unusable(solver, "its filter is not stable")
        if self._max_gain is not None and max(gains) > self._max_gain:
            raise self._unusable(solver, "its filter's gain is above max_gain")

        error = sum(q.count * estimation_error(q.model, estimator) for q, estimator in pairs)
        sensitivity = max(q.bound * gain for q, gain in zip(self._queries, gains, strict=True))
        mse = error + self._noise_weight * sensitivity**2
        if not mse <= mse_bound * (1 + _BOUND_TOLERANCE):
            raise self._unusable(solver, "its filter's error is above the LMIs' bound")
        return mse if self._max_gain is None else error

    def _unusable(self, solver: str, reason: str) -> DesignError:
        return DesignError(
            f"{solver} failed numerically on the LMIs of {self._theorem.title}: it reported a "
            f'solution, but {reason}. Try another solver, or method="optimal"'
        )

    def _balance(self, query: StateQuery) -> Balanced:
        """Balance around a Kalman filter about as cautious as the design will be."""
        # Spread over everyone's measurements, this noise costs about what the output noise does.
        participants = sum(other.count for other in self._queries)
        noise = query.bound * math.sqrt(self._noise_weight / participants)
        predictor = self._theorem is ObserverLMIs
        if self._max_gain is None:
            return balance(query, noise, predictor=predictor)
        for factor in np.logspace(-3, 4, 8):
            model = balance(query, factor * noise, predictor=predictor)
            if model.gain <= self._max_gain:
                break
        return model


class _Block(NamedTuple):
    """One query's LMIs at one alpha, in units that keep their variables near 1."""

    query: StateQuery
    model: Balanced
    alpha: float

    @property
    def unit(self) -> float:
        """The unit of the estimate: the larger of the reference filter's two norms."""
        return max(self.model.error, self.alpha * self.model.gain)

    @property
    def mu_unit(self) -> float:
        """The summed estimation error for which mu is 1."""
        return self.query.count * self.unit**2

    @property
    def lambda_unit(self) -> float:
        """The squared sensitivity for which gamma2 is 1."""
        return (self.query.bound * self.unit / self.alpha) ** 2

    def plant(self) -> Plant:
        """The model with T replaced by alpha T. Scaling all inputs alike changes no filter."""
        model, shrink = self.model, self.model.error / self.unit
        CT = self.alpha * model.deviation
        return Plant(model.A, shrink * model.B, model.C, shrink * model.D, model.L, shrink * CT)
