"""Solve in a small basis, bound the result from below, and enlarge the basis until the two meet."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from ....core.systems import Matrices, static
from ....linear.algebra import frequency_response
from ....linear.balancing import balanced, truncated
from . import basis
from .basis import COARSE, FINE, NO_POLES, Complex, extended, order_of, poles_of
from .bound import least_error, shaping_filter
from .family import Family, Objective, ProtectedModel, Samples, nearby_family
from .reduction import NEGLIGIBLE, dominant_poles, shortest
from .splitting import Fit, minimize, power_of

_ROUNDING = 1e-8
_ROUNDS = 5
_FIRST_ORDER = 16
_MOST_COEFFICIENTS = 800
_MOST_NOISE_STATES = 240
_MOST_ADDED_STATES = 120

# LAPACK's errors and DesignError are both ValueErrors.
_FAILURES = ValueError, ArithmeticError


class FilterProposal(NamedTuple):
    """Sets of filters, one for each kind, likeliest first; and a lower bound on the objective."""

    candidates: list[list[Matrices]]
    bound: float


class _Trial:
    """One kind's family, with Q confined to the functions that have these poles."""

    def __init__(self, family: Family, poles: Complex) -> None:
        self.family, self.poles = family, poles
        self._basis = basis.orthonormal_basis(poles)

    @classmethod
    def first(cls, family: Family) -> "_Trial":
        plant = poles_of(family.kind.model.A)
        seeds = np.concatenate([[0], family.poles, plant[np.abs(plant) < 1 - 1e-6]])
        return cls(family, extended(NO_POLES, seeds, _FIRST_ORDER))

    @property
    def coefficients(self) -> int:
        """The number of unknowns for each output."""
        return (order_of(self.poles) + 1) * self.family.innovations

    @cached_property
    def coarse(self) -> tuple[Samples, Complex]:
        return self._sampled(COARSE)

    def norms(self, fit: Fit) -> tuple[float, float]:
        samples, functions = self._sampled(FINE)
        Q = np.tensordot(functions, fit.coefficients, axes=1)
        return samples.mse(Q), samples.sensitivity(Q)

    def Q(self, fit: Fit) -> Matrices:
        return basis.combination(self._basis, fit.coefficients)

    def bound(self, fit: Fit, floor: float) -> tuple[float, Matrices | None]:
        """This kind's share of the lower bound, and the filter that attains it under noise."""
        kind, power = self.family.kind, float(power_of(fit.spectrum).sum())
        if not power > 0:
            return _plain_error(kind), None
        poles, most = self.poles, _MOST_NOISE_STATES // kind.deviation.shape[1]
        if order_of(poles) > most:
            poles = extended(NO_POLES, poles, most)
        # On a grid the dual is spiky, and a filter with more poles could notch the spikes out.
        shaping = shaping_filter(basis.smoothed(fit.spectrum), self.coarse[0].grid, poles)
        error, rival = least_error(kind, shaping, power)
        return error - power * floor**2, rival

    def refined(self, fit: Fit, rival: Matrices | None) -> "_Trial":
        """Add the poles with which `rival` beats this basis, and more near those that Q uses."""
        if rival is None:
            return self
        (A, B, C, D), deviation = rival, self.family.kind.deviation
        lacking = dominant_poles(Matrices(A, B @ deviation, C, D @ deviation), 10)
        entries = fit.coefficients.reshape(len(fit.coefficients), -1, 1)
        used = dominant_poles(basis.combination(self._basis, entries), 6)
        poles = np.append(self.poles, basis.resolved_by(self.coarse[0].grid, lacking))
        better = _Trial(self.family, extended(poles, used, 6))
        return better if better.coefficients <= _MOST_COEFFICIENTS else self

    def _sampled(self, density: int) -> tuple[Samples, Complex]:
        samples = self.family.sampled(self.poles, density)
        return samples, frequency_response(self._basis, samples.grid.angles)[:, :, 0]


def search(
    kinds: Sequence[ProtectedModel],
    objective: Objective,
    report: Callable[[str], None],
    gap: float = 0.0,
    to_beat: float = np.inf,
) -> FilterProposal:
    """Minimise the objective to within the relative `gap`, or a wider one for large problems.

    Numerical failure ends the search early, so it shows as fewer candidates or a weaker bound. So
    does a bound that reaches `to_beat`.
    """
    weight, floor = objective
    bound, candidates = sum(map(_plain_error, kinds)) + weight * floor**2, []
    least, best, tolerance = np.inf, None, 1e-3
    with contextlib.suppress(*_FAILURES):
        families = [nearby_family(kind, Objective(weight / len(kinds), floor)) for kind in kinds]
        candidates.append([family.filter(family.centre) for family in families])
        trials = [_Trial.first(family) for family in families]
        for attempt in range(1, _ROUNDS + 1):
            fits = minimize([trial.coarse for trial in trials], objective, tolerance)
            errors, sensitivities = zip(*map(_Trial.norms, trials, fits), strict=True)
            if (cost := objective.cost(sum(errors), max(sensitivities))) < least:
                least, best = cost, (trials, fits)
            shares, rivals = zip(*map(_Trial.bound, trials, fits, repeat(floor)), strict=True)
            bound = max(bound, sum(shares) + weight * floor**2)
            if bound * (1 - _ROUNDING) >= to_beat:
                best = None
                break
            reached = 1 - bound / least
            report(f"within {reached:.2%} of the best after round {attempt} of at most {_ROUNDS}")
            if attempt == _ROUNDS or reached <= gap + _worthwhile_gap(trials):
                break
            if (refined := list(map(_Trial.refined, trials, fits, rivals))) == trials:
                break
            trials, tolerance = refined, min(max(30 * reached**2, 1e-7), reached / 10, 1e-3)
    if best is not None:
        report("reducing the order")
        with contextlib.suppress(*_FAILURES):
            families = [trial.family for trial in best[0]]
            candidates.insert(0, _reduced(families, list(map(_Trial.Q, *best)), objective))
    return FilterProposal(candidates, bound * (1 - _ROUNDING))


def _worthwhile_gap(trials: Sequence[_Trial]) -> float:
    """Small problems are cheap to polish, and are where an LMI can be exactly optimal."""
    return min(2e-9 * sum(trial.coefficients for trial in trials) ** 3, 4e-3)


def _reduced(
    families: Sequence[Family], full: Sequence[Matrices], objective: Objective
) -> list[Matrices]:
    """The filters, without the states of Q that do not earn their place."""
    longest = [truncated(balanced(Q, relative=NEGLIGIBLE), _MOST_ADDED_STATES) for Q in full]
    errors, sensitivities = zip(*map(Family.norms, families, longest), strict=True)
    total, peak = sum(errors), max(sensitivities)
    cost = objective.cost(total, peak)

    def shortened(family: Family, Q: Matrices, error: float) -> Matrices:
        def accept(short: Matrices) -> bool:
            new_error, sensitivity = family.norms(short)
            # Every kind may add as much error, but they share one sensitivity.
            added = (new_error - error) * len(families)
            shared = sensitivity if len(families) == 1 else max(sensitivity, peak)
            allowed = min(5e-9 * (len(short.A) + 1) ** 4, 2e-3)
            return objective.cost(total + added, shared) <= cost * (1 + allowed)

        return family.filter(shortest(Q, accept))

    return list(map(shortened, families, longest, errors))


def _plain_error(kind: ProtectedModel) -> float:
    """The least error without privacy, or 0 if that cannot be found."""
    try:
        return least_error(kind, static(np.eye(kind.deviation.shape[1])), 0.0)[0]
    except _FAILURES:
        return 0.0
