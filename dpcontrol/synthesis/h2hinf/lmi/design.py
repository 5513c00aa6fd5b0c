"""Check the arguments, search the scaling, and hand the filters to `Mechanism`.

One Lyapunov matrix serves both the H2 and the H-infinity bound, so the answer depends on the size
of the protected signal relative to the noise. Replacing T by alpha T, and lambda by alpha^2 lambda,
is as valid for any alpha > 0. That `scaling` is searched for unless it is given.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ....core.budget import Budget, checked_budget
from ....core.checks import positive
from ....core.errors import DesignError
from ....linear.algebra import spectral_radius
from ....mechanism import Mechanism
from ....progress import Progress
from ....queries import Queries, StateQuery, as_queries
from ...perturbation import are_coupled
from ...solvers import InfeasibleError, choose_solver
from .search import minimize

if TYPE_CHECKING:
    from .problem import LmiProblem, LmiSolution
    from .theorems import Theorem

# The time of one solve grows with the cube of this, and a search takes several.
MAX_UNKNOWNS = 1000

# Rounding can put a pole that is on the unit circle just inside it.
_STABILITY_MARGIN = 1e-9


def lmi_design(
    queries: Queries,
    budget: Budget,
    *,
    method: str,
    scaling: float | None = None,
    solver: str | None = None,
    max_gain: float | None = None,
) -> Mechanism:
    """Design the prefilters of an output perturbation mechanism by LMIs.

    Parameters
    ----------
    queries : StateQuery or list of StateQuery
        Each gets one block of LMIs, whatever its count, and all share one lambda.
    budget : Budget
    method : {"lmi", "observer"}
        Theorem 5, for stable plants, or Theorem 6.
    scaling : float, optional
        Alpha; 1 gives the LMIs as printed. By default it is searched for.
    solver : str, optional
        See `choose_solver`.
    max_gain : float, optional
        Minimise the estimation error alone, with each filter's H-infinity gain from the
        protected signal at most this. By default the total error is minimised.

    Returns
    -------
    Mechanism
        Its `mse` and `sensitivity` are the filters' own. `details` has the LMIs' bounds on them.
    """
    # These load PICOS.
    from .problem import LmiProblem
    from .theorems import THEOREMS

    listed, budget = as_queries(queries), checked_budget(budget)
    if method not in tuple(THEOREMS):
        raise ValueError(f'method must be "lmi" or "observer", got {method!r}')
    scaling = None if scaling is None else positive("scaling", scaling)
    max_gain = None if max_gain is None else positive("max_gain", max_gain)
    choose_solver(solver)
    theorem = THEOREMS[method]
    _require_applicable(listed, theorem)

    with Progress(f"LMIs of {theorem.title}") as progress, np.errstate(all="ignore"):
        try:
            problem = LmiProblem(listed, theorem, budget.noise_multiplier, max_gain, solver)
            if scaling is None:
                solution = _search(problem, progress)
            else:
                solution = problem.solve([scaling] * len(listed))
        except InfeasibleError:
            raise _infeasible(theorem, scaling, max_gain) from None
        except (ArithmeticError, np.linalg.LinAlgError):
            raise DesignError(
                f"the LMIs of {theorem.title} are beyond the range of floating point; choose "
                "units nearer to 1, and leave scaling=None"
            ) from None

    names = ["scaling"] if len(listed) == 1 else [f"scaling[{i}]" for i in range(len(listed))]
    details: dict[str, float | str] = {
        "method": method,
        "mse_bound": solution.mse_bound,
        "sensitivity_bound": solution.sensitivity_bound,
        **dict(zip(names, solution.scalings, strict=True)),
        "solver": solution.solver,
    }
    if are_coupled(listed):  # The LMIs add the kinds' errors as if they were independent.
        del details["mse_bound"]
    name = f"H2/H-infinity synthesis, {theorem.title}"
    return Mechanism(queries, budget, solution.filters, name=name, details=details)


def _require_applicable(queries: Sequence[Any], theorem: Theorem) -> None:
    """Refuse what the theorem does not cover, or could not solve in reasonable time."""
    if not isinstance(queries[0], StateQuery):
        raise DesignError(
            "the LMIs design an estimator, so they need a StateQuery; for a FilterQuery use "
            "output_perturbation, two_stage or zero_forcing"
        )
    models = [query.model for query in queries]
    unknowns = sum(theorem.unknowns(len(A), len(C), len(L)) for A, _, C, _, L in models)
    if unknowns > MAX_UNKNOWNS:
        raise DesignError(
            f"the LMIs of {theorem.title} would have {unknowns} unknowns, and the limit is "
            f'{MAX_UNKNOWNS}; use method="optimal", which needs no LMIs'
        )
    radius = max(spectral_radius(model.A) for model in models)
    if theorem.needs_stable_plant and radius > 1 - _STABILITY_MARGIN:
        raise DesignError(
            f"Theorem 5 needs a stable plant, but A has a pole of modulus {radius:.6g}; "
            'use method="observer" or method="optimal"'
        )


def _search(problem: LmiProblem, progress: Progress) -> LmiSolution:
    """Find the common factor on the natural scalings whose filters have the lowest true cost."""
    natural = problem.natural_scalings()
    solutions: dict[float, LmiSolution] = {}
    failures: list[DesignError] = []

    def cost(log_factor: float) -> float:
        progress.update(f"trying scaling number {len(solutions) + len(failures) + 1}")
        try:
            solutions[log_factor] = problem.solve([math.exp(log_factor) * a for a in natural])
        except DesignError as failure:
            failures.append(failure)
            return math.inf
        return solutions[log_factor].cost

    best = minimize(cost)
    if best not in solutions:
        # One verdict of infeasibility says more than the breakdowns that come near it.
        raise next((f for f in failures if isinstance(f, InfeasibleError)), failures[0])
    return solutions[best]


def _infeasible(theorem: Theorem, scaling: float | None, max_gain: float | None) -> DesignError:
    """Explain a solver's verdict of infeasibility."""
    retry = "" if scaling is None else "leave scaling=None, "
    if max_gain is None:
        # Without a cap, every plant that the theorem covers has a solution.
        return DesignError(
            f"the solver failed numerically on the LMIs of {theorem.title}, as it can when a pole "
            f'is very near the unit circle; {retry}try another solver, or use method="optimal"'
        )
    return InfeasibleError(
        f"the LMIs of {theorem.title} are infeasible with max_gain={max_gain:g}. They are only "
        f'sufficient conditions: {retry}raise max_gain, or use method="optimal"'
    )
