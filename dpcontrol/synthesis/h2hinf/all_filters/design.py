"""From queries to mechanisms: check the size, search, and keep the best that is certified."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ....core.budget import Budget
from ....core.errors import DesignError
from ....core.systems import Matrices, from_inputs
from ....linear.accuracy import error_system
from ....linear.algebra import h2_squared, parallel
from ....linear.kalman import steady_kalman
from ....linear.models import total_of
from ....mechanism import Mechanism
from ....progress import Progress
from ....queries import Queries, StateQuery, as_queries
from ...floors import least_output_noise
from ...perturbation import are_coupled
from .bound import least_sensitivity
from .family import Objective, ProtectedModel
from .search import FilterProposal, search

MOST_STATES, MOST_SIGNALS, MOST_KINDS = 100, 30, 100

_NAME = "optimal output perturbation"
_CAP_ATTEMPTS = 8

Report = Callable[[str], None]


class Norms(NamedTuple):
    """The true estimation error of some filters, and their proved sensitivity."""

    error: float
    sensitivity: float


def optimal_design(queries: Queries, budget: Budget) -> Mechanism:
    """The output perturbation mechanism with the least total error."""
    if (mechanism := optimal_rival(queries, budget, None, math.inf)) is None:
        raise _failure()
    return mechanism


def optimal_rival(
    queries: Queries, budget: Budget, horizon: int | None, to_beat: float
) -> Mechanism | None:
    """The same, or None as soon as it is clear that its error would not be below `to_beat`."""
    require_tractable(listed := as_queries(queries))
    # The search takes the kinds as independent, and the gain as that of an endless release.
    bound_holds = horizon is None and not are_coupled(listed)
    with working("optimal filter") as report:
        weight = noise_weight(listed, budget)
        candidates, bound = propose(
            listed, weight, report, to_beat=to_beat if bound_holds else math.inf
        )
        if bound_holds and bound >= to_beat:
            return None
        report("certifying")
        found: list[Mechanism] = []
        refusal = None
        for filters in candidates:
            least = min([to_beat, *(mechanism.mse for mechanism in found)])
            if least < math.inf and _cost_at_least(listed, budget, filters, horizon) > least:
                continue
            try:
                mechanism = Mechanism(
                    queries,
                    budget,
                    filters,
                    horizon=horizon,
                    name=_NAME,
                    lower_bound=bound if bound_holds else None,
                    details=_about(filters),
                )
            except DesignError as error:
                refusal = error
                continue
            if math.isfinite(mechanism.mse):
                found.append(mechanism)
    if not found and (refusal or to_beat == math.inf):
        raise refusal or _failure()
    return min(found, key=lambda mechanism: mechanism.mse, default=None)


def capped_design(queries: Queries, budget: Budget, max_gain: float) -> Mechanism:
    """The least estimation error among filters whose gain is at most `max_gain`."""
    require_tractable(listed := as_queries(queries))
    with working("optimal filter") as report:
        filters, bounds = zip(*(_capped(query, max_gain, report) for query in listed), strict=True)
        details = _about(filters) | {"estimation_error": _total_error(listed, filters)}
        if not are_coupled(listed):
            details["estimation_error_bound"] = sum(bounds)
        return Mechanism(queries, budget, list(filters), name=_NAME, details=details)


def propose(
    queries: Sequence[StateQuery],
    weight: float,
    report: Report,
    gap: float = 0.0,
    to_beat: float = math.inf,
) -> FilterProposal:
    """Filters for ``error + weight * sensitivity^2``. The plain Kalman filters come last."""
    kinds = [ProtectedModel.of(query) for query in queries]
    objective = Objective(weight, max(map(least_sensitivity, kinds)))
    candidates, bound = search(kinds, objective, report, gap, to_beat)
    with contextlib.suppress(DesignError):
        candidates.append(kalman_filters(queries))
    return FilterProposal(candidates, bound)


def noise_weight(queries: Sequence[StateQuery], budget: Budget) -> float:
    """What the noise adds to the error, for each unit of squared sensitivity."""
    return len(queries[0].L) * budget.noise_multiplier**2


def kalman_filters(queries: Sequence[StateQuery]) -> list[Matrices]:
    return [steady_kalman(query.model).filter for query in queries]


def norms_of(queries: Sequence[StateQuery], filters: Sequence[Matrices]) -> Norms:
    sensitivity = max(
        query.bound * query.adjacency.gain_through(estimator)
        for query, estimator in zip(queries, filters, strict=True)
    )
    return Norms(_total_error(queries, filters), sensitivity)


def _total_error(queries: Sequence[StateQuery], filters: Sequence[Matrices]) -> float:
    """The error of the summed estimates, before any privacy noise."""
    own, common = 0.0, []
    for query, estimator in zip(queries, filters, strict=True):
        error = error_system(total_of(query.plant, query.count, 0).model, estimator)
        noises = range(error.D.shape[1])
        first = len(noises) - query.plant.shared
        own += h2_squared(from_inputs(error, noises[:first]))
        if query.plant.shared:
            common.append(from_inputs(error, noises[first:]))
    return own + (h2_squared(parallel(common)) if common else 0.0)


def require_tractable(queries: Sequence[StateQuery]) -> None:
    sizes = [
        (len(queries), MOST_KINDS, "kinds of participant"),
        (max(query.nstates for query in queries), MOST_STATES, "states in one model"),
        (max(query.noutputs for query in queries), MOST_SIGNALS, "signals in one model"),
        (len(queries[0].L), MOST_SIGNALS, "published outputs"),
    ]
    for size, most, what in sizes:
        if size > most:
            raise DesignError(
                f"the optimal filter is limited to {most} {what}, and this problem has {size}; "
                "use dpc.two_stage or dpc.output_perturbation"
            )


@contextlib.contextmanager
def working(label: str) -> Iterator[Report]:
    """Report progress, and keep the numerical libraries' complaints from the user."""
    with Progress(label) as progress:
        try:
            with np.errstate(all="ignore"):
                yield progress.update
        except DesignError:
            raise
        except (ValueError, ArithmeticError) as error:
            raise _failure() from error


def _capped(query: StateQuery, max_gain: float, report: Report) -> tuple[Matrices, float]:
    """A filter within the cap, and a lower bound on the error of any such filter.

    Only a sensitivity above the cap is penalised. Any heavy enough penalty gives the answer, and
    the lightest is the best conditioned.
    """
    kind, cap = ProtectedModel.of(query), query.bound * max_gain
    forced = least_sensitivity(kind)
    if cap < forced:
        raise DesignError(
            f"max_gain={max_gain:g} is too small: every filter that tracks the model's unstable "
            f"modes has a gain of at least {forced / query.bound:.6g}; raise max_gain"
        )
    (kalman,) = kalman_filters([query])
    error, least = norms_of([query], [kalman])
    if least <= cap:
        return kalman, error
    weight = 4 * max(error / cap**2, np.finfo(float).eps * np.sum(query.L**2))
    for attempt in range(1, _CAP_ATTEMPTS + 1):
        # Aim a little low, for what the grid misses and the reduction adds.
        margin = attempt * min(5e-4 * cap, (cap - forced) / (2 * _CAP_ATTEMPTS))
        candidates, bound = search([kind], Objective(weight, cap - margin), report)
        for (estimator,) in candidates[:1]:
            error, sensitivity = norms_of([query], [estimator])
            if sensitivity <= cap and math.isfinite(error):
                return estimator, max(0.0, bound - weight * cap**2)
            least = min(least, sensitivity)
        weight *= 10
    raise DesignError(
        f"found no filter that tracks the model with max_gain={max_gain:g}; the least gain found "
        f"is {least / query.bound:.6g}, so raise max_gain"
    )


def _cost_at_least(
    queries: Sequence[StateQuery], budget: Budget, filters: Sequence[Matrices], horizon: int | None
) -> float:
    return _total_error(queries, filters) + least_output_noise(queries, budget, filters, horizon)


def _about(filters: Sequence[Matrices]) -> dict[str, float | str]:
    return {"method": "optimal", "order": max(len(each.A) for each in filters)}


def _failure() -> DesignError:
    return DesignError(
        "found no filter whose error stays bounded, as can happen when the measurements barely "
        "show an unstable mode; rescale the model, measure more states, or use dpc.two_stage"
    )
