"""Zero-forcing: part of the filter before the noise, and the rest after it."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...core.budget import Budget, checked_budget
from ...core.certificate import checked_horizon
from ...core.checks import Array
from ...core.errors import DesignError
from ...core.gains.events import Events
from ...core.systems import Matrices, connected
from ...estimation.tree import total_gains
from ...linear.algebra import fingerprint, summed
from ...mechanism import Mechanism
from ...progress import Progress
from ...queries import FilterQuery, Queries, Query, as_queries
from .limits import least_cost
from .pure import Split, pure_splits
from .realization import scaled
from .search import factorizations
from .subsystems import independent_subsystems


def zero_forcing(queries: Queries, budget: Budget, *, horizon: int | None = None) -> Mechanism:
    """Split the filter of an event stream in two, and add the noise in between.

    The prefilter G is a spectral square root of the query's filter F, and the postfilter is F / G.
    The release is the exact output of F plus noise of mean zero, and its error is never above that
    of noise before F or after it (Le Ny and Pappas, "Differentially Private Filtering", 2014).
    G allows for a query's `events` and `spacing`. With a pure budget, only a running total gains by
    a split, and G then sums nested blocks of steps; see `tree` in `Mechanism`.

    Parameters
    ----------
    queries : FilterQuery or list of FilterQuery
        With ``norm=1``, and any number of inputs and outputs.
    budget : Budget
    horizon : int, optional
        The most steps to run. An unstable filter, such as a running total, needs it. The
        predicted error is then that of the last step, which is the worst.

    Returns
    -------
    Mechanism
        Its `lower_bound` holds for every split into time-invariant filters. With a `horizon`, it
        is known only for first-order filters such as running totals, and is otherwise None.
        It is None too for a pure budget, and for several `events` within a horizon.

    Raises
    ------
    DesignError
        For other queries, which `two_stage` serves, and for an unstable filter without a horizon.

    Examples
    --------
    A daily average of hourly counts that hides any one event:

    >>> average = ct.tf(np.ones(24) / 24, [1] + [0] * 23, dt=True)
    >>> events, budget = dpc.FilterQuery(average, bound=1, norm=1), dpc.Budget(1, 1e-5)
    >>> round(dpc.zero_forcing(events, budget).rmse, 2)
    0.35
    >>> round(dpc.output_perturbation(events, budget).rmse, 2)
    0.76

    A running total:

    >>> total = dpc.FilterQuery(ct.tf([1, 0], [1, -1], dt=True), bound=1, norm=1)
    >>> round(dpc.zero_forcing(total, budget, horizon=1000).rmse, 1)
    12.2
    """
    problem = queries, checked_budget(budget), checked_horizon(horizon)
    if not budget.pure:
        return _best_split(*problem, in_l1=False)
    return _best_split(*problem, in_l1=True)._succeeding(partial(_best_split, *problem, False))


def _best_split(queries: Queries, budget: Budget, horizon: int | None, in_l1: bool) -> Mechanism:
    """The split is chosen for a sensitivity `in_l1`, or else in l2, whatever the budget needs."""
    listed = as_queries(queries)
    _require_event_streams(listed)
    F, feeds, events = _joint_filter(listed, horizon, in_l1)
    subsystems = independent_subsystems(F)
    if not subsystems:
        raise DesignError("the filter is zero, so there is nothing to publish; check the query")

    failure = DesignError(
        "the filter is not stable, so its error grows without bound; give a horizon, as a running "
        "total needs"
        if horizon is None
        else f"the filter's response vanishes or overflows within horizon={horizon}; change it"
    )
    details: dict[str, str] = {}
    # Trial factors may overflow or be singular. They then lose to the others.
    with Progress("zero-forcing"), np.errstate(all="ignore"):
        lower_bound = None
        if in_l1:
            splits = pure_splits(F, horizon)
        else:
            splits = (Split(*pair) for pair in factorizations(F, subsystems, horizon, events))
            least = [_least_cost(each.sys, horizon, events) for each in subsystems]
            lower_bound = sum(least) * budget.noise_multiplier**2 if all(least) else None
        for (A, B, C, D), postfilter, tree in splits:
            prefilters = [connected(Matrices(A, B @ feed, C, D @ feed)) for feed in feeds]
            try:
                return _usable(
                    Mechanism(
                        queries,
                        budget,
                        prefilters,
                        postfilter,
                        horizon=horizon,
                        tree=tree,
                        name="zero-forcing",
                        lower_bound=lower_bound,
                        details=details,
                    )
                )
            except DesignError as error:
                failure, details = error, {"a better split was refused": str(error)}
    raise failure


def least_split_error(queries: Sequence[FilterQuery], budget: Budget, horizon: int | None) -> float:
    """A lower bound on the error of `zero_forcing`, which is much quicker to find."""
    if budget.pure:
        return 0.0
    with np.errstate(all="ignore"):
        F, _, events = _joint_filter(queries, horizon, pure=False)
        costs = [_least_cost(each.sys, horizon, events) for each in independent_subsystems(F)]
    return sum(costs) * budget.noise_multiplier**2


def are_running_totals(queries: Sequence[FilterQuery]) -> bool:
    """Whether a tree applies, which is the one split that helps a pure budget."""
    return all(total_gains(query.matrices) is not None for query in queries)


def _least_cost(F: Matrices, horizon: int | None, events: Events) -> float:
    """With random signs, the energies of k events add up. A horizon cuts the later ones short,
    and then no bound is known."""
    return least_cost(F, horizon) * events.most if horizon is None or events.most == 1 else 0.0


def _require_event_streams(queries: Sequence[Query]) -> None:
    for index, query in enumerate(queries):
        if not isinstance(query, FilterQuery):
            kind = f"is a {type(query).__name__}"
        elif query.norm != 1:
            kind = f"has norm={query.norm:g}"
        else:
            continue
        raise DesignError(
            f"zero-forcing is for event streams, a FilterQuery with norm=1, but query {index} "
            f"{kind}; use dpc.two_stage, or dpc.design"
        )


def _joint_filter(
    queries: Sequence[FilterQuery], horizon: int | None, pure: bool
) -> tuple[Matrices, list[Array], Events]:
    """One filter, the matrix by which each query feeds it, and the unit events to design for.

    Queries with the same filter share its inputs, since only their sum matters. A query with fewer
    events counts as having as many as any, but smaller ones.
    """
    patterns = [query._events.within(horizon) for query in queries]
    most = max(each.most for each in patterns)
    events = Events(most, min((each.spacing for each in patterns if each.most > 1), default=1))
    bounds = [
        query.bound * (each.most / most) ** (1 if pure else 0.5)
        for query, each in zip(queries, patterns, strict=True)
    ]
    alike: dict[object, list[int]] = {}
    for index, query in enumerate(queries):
        alike.setdefault(fingerprint(*query.matrices), []).append(index)
    widths = [queries[indices[0]].ninputs for indices in alike.values()]
    slots = np.hsplit(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    filters = []
    feeds: dict[int, Array] = {}
    for indices, slot in zip(alike.values(), slots, strict=True):
        bound = max(bounds[index] for index in indices)
        filters.append(scaled(queries[indices[0]].matrices, bound))
        feeds |= dict.fromkeys(indices, slot / bound)
    return connected(summed(filters)), [feeds[index] for index in range(len(queries))], events


def _usable(mechanism: Mechanism) -> Mechanism:
    """Refuse a design whose error is unbounded, or whose rounding leaves no room for one event."""
    event = min(query.bound for query in mechanism.queries)
    if math.isfinite(mechanism.mse) and mechanism.reading_limit >= event:
        return mechanism
    raise DesignError(
        "the filters do not fit in double precision; shorten the horizon, sum the participants "
        "first and use count=1, or move the filter's poles away from the unit circle"
    )
