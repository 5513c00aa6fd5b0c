"""Solve the LMIs at one scaling, and check the filters against what the LMIs promise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.errors import DesignError
from ....core.systems import Matrices
from ....linear.accuracy import estimation_error
from ....queries import StateQuery
from ...solvers import solve
from .balancing import Balanced, balance
from .program import LmiBlock, Program
from .theorems import Theorem

# A filter whose true norms pass the LMIs' bounds by more than this did not come from a solution.
_BOUND_TOLERANCE = 1e-3


class LmiSolution(NamedTuple):
    """The filters recovered at one scaling.

    `cost` is the problem's objective in their true norms. The bounds are what the LMIs promise.
    """

    filters: list[Matrices]
    scalings: Sequence[float]
    solver: str
    cost: float
    mse_bound: float
    sensitivity_bound: float


class LmiProblem:
    """One theorem applied to a list of queries, to be solved at any scalings."""

    def __init__(
        self,
        queries: Sequence[StateQuery],
        theorem: Theorem,
        noise_multiplier: float,
        max_gain: float | None = None,
        solver: str | None = None,
    ) -> None:
        self._queries, self._theorem = queries, theorem
        self._max_gain, self._solver = max_gain, solver
        # Every output gets the noise; the paper's objective is for one.
        self._noise_weight = len(queries[0].model.L) * noise_multiplier**2
        self._models = [self._balance(query) for query in queries]

    def natural_scalings(self) -> list[float]:
        """Alphas that make both norms the same size, whatever each participant's units."""
        if self._max_gain is not None:
            return [model.error / self._max_gain for model in self._models]
        sensitivity = max(model.query.bound * model.gain for model in self._models)
        return [model.query.bound * model.error / sensitivity for model in self._models]

    def program(self, scalings: Sequence[float]) -> Program:
        """Build the semidefinite program with one alpha for each query."""
        blocks = [LmiBlock(*pair) for pair in zip(self._models, scalings, strict=True)]
        return Program(blocks, self._theorem, self._noise_weight, self._max_gain)

    def solve(self, scalings: Sequence[float]) -> LmiSolution:
        """Solve that program, and check the filters."""
        program = self.program(scalings)
        solver = solve(program.sdp, self._solver, what=f"the LMIs of {self._theorem.title}")
        try:
            filters = program.filters()
        except np.linalg.LinAlgError:
            raise self._unusable(solver, "no filter can be recovered from it") from None
        error_bound, lambda_bound = program.bounds()
        mse_bound = error_bound + self._noise_weight * lambda_bound
        cost = self._checked_cost(filters, mse_bound, solver)
        return LmiSolution(filters, scalings, solver, cost, mse_bound, math.sqrt(lambda_bound))

    def _checked_cost(self, filters: list[Matrices], mse_bound: float, solver: str) -> float:
        """The objective in true norms, as a solver's "optimal" is no certificate."""
        pairs = list(zip(self._queries, filters, strict=True))
        gains = [query.adjacency.gain_through(estimator) for query, estimator in pairs]
        if not math.isfinite(max(gains)):
            raise self._unusable(solver, "its filter is not stable")
        if self._max_gain is not None and max(gains) > self._max_gain:
            raise self._unusable(solver, "its filter's gain is above max_gain")

        error = sum(q.count * estimation_error(q.model, estimator) for q, estimator in pairs)
        sensitivity = max(q.bound * gain for q, gain in zip(self._queries, gains, strict=True))
        mse = error + self._noise_weight * sensitivity**2
        if not math.isfinite(error):
            raise DesignError(
                f"the error of the filter from {self._theorem.title} cannot be shown to stay "
                "bounded, as the plant's unstable modes are too ill-conditioned; simplify the model"
            )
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
        predictor = self._theorem.is_predictor
        if self._max_gain is None:
            return balance(query, noise, predictor=predictor)
        for factor in np.logspace(-3, 4, 8):
            model = balance(query, factor * noise, predictor=predictor)
            if model.gain <= self._max_gain:
                break
        return model
