"""Aggregate the participants, add noise, then filter (Degue and Le Ny, arXiv:1707.08919)."""

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...core.budget import Budget, checked_budget
from ...core.certificate import checked_horizon
from ...core.errors import DesignError
from ...core.shares import checked_servers
from ...mechanism import Mechanism
from ...progress import Progress
from ...queries import Queries, StateQuery, as_queries
from ...queries.lists import presence_varies
from ..perturbation import checked_predictor, input_perturbation, require_finite_gain
from ..plain_sum import plain_sum
from ..solvers import choose_solver
from . import filters, states
from .problem import Design, StaticProposal

# The core adds a little noise for rounding, so its error is not quite the designer's.
_AGREEMENT = 1e-6
_BOUND_ROUNDING = 1e-8  # Taken off a lower bound, which is computed in floating point.
_CLEARLY_BETTER = 0.99  # Below this share of its error, input perturbation need not be built.


def two_stage(
    queries: Queries,
    budget: Budget,
    *,
    method: str = "auto",
    solver: str | None = None,
    predictor: bool = False,
    horizon: int | None = None,
    servers: int | None = None,
) -> Mechanism:
    """A trusted aggregator mixes the signals, adds noise, and then filters.

    The mixing is the static matrix that gives the least error. Identical participants are simply
    summed, so their number costs nothing. It allows for owners, public outputs and shared
    disturbances. With fixed presence, the result is never worse than `input_perturbation`.

    Parameters
    ----------
    queries : query or list of queries
    budget : Budget
    method : "auto" or "sdp"
        How to mix different participants: by a direct method, or by the much slower semidefinite
        program of Degue and Le Ny (arXiv:1707.08919).
    solver : "cvxopt", "qics" or "mosek", optional
        For ``method="sdp"``. By default, the best that can run.
    predictor : bool
        Use the one-step predictor, as the paper's figures do, and not the current estimate.
    horizon : int, optional
        The most steps to run. A filter whose error grows, such as a running total, needs it.
    servers : int, optional
        In place of a trusted aggregator, so many servers sum shares of the signals, and each adds
        the full noise. One of them must be honest. The queries need a finite `clip`.

    Returns
    -------
    Mechanism
        No static mixing has an error below its `Mechanism.lower_bound`, which is None if rounding
        left no bound, or if presence varies.

    Raises
    ------
    DesignError
        If the error is unbounded, or the queries have over 2,000 states in all. The manual lists
        the other limits on size.

    Examples
    --------
    The mean speed of 200 cars, in km/h:

    >>> car = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)
    >>> query = dpc.StateQuery(car, [[0, 3.6 / 200]], private=[0], bound=100, count=200)
    >>> round(dpc.two_stage(query, dpc.Budget(np.log(3), 0.05)).rmse, 4)
    0.4934
    """
    listed, multiplier = as_queries(queries), checked_budget(budget).noise_multiplier
    predictor = checked_predictor(predictor, listed)
    horizon = checked_horizon(horizon)
    if not isinstance(method, str) or method not in ("auto", "sdp"):
        raise ValueError(f"method must be 'auto' or 'sdp', got {method!r}")
    if solver is not None:
        choose_solver(solver)
    if servers is not None:
        multiplier *= math.sqrt(checked_servers(servers))
    if listed[0]._filters_after_noise:
        return plain_sum(queries, budget, "two-stage", horizon, servers=servers)
    require_finite_gain(listed, "two-stage")
    if isinstance(listed[0], StateQuery):
        propose = partial(states.propose, predictor=predictor)
    else:
        propose = partial(filters.propose, horizon=horizon, pure=budget.pure)
    certify = partial(
        Mechanism, queries, budget, horizon=horizon, servers=servers, name="two-stage"
    )

    with Progress("two_stage") as progress, np.errstate(all="ignore"):
        try:
            proposal = propose(listed, multiplier, progress, use_sdp=method == "sdp", solver=solver)
        except np.linalg.LinAlgError:
            raise DesignError(
                "two_stage broke down numerically; choose units that bring the entries of the "
                "queries closer to 1, or use dpc.input_perturbation"
            ) from None
        if presence_varies(listed):  # The bound is for a population in which no one comes or goes.
            proposal = proposal._replace(lower_bound=0.0)
        progress.update("certifying the design")
        best = _first_as_promised(proposal, certify)
        if servers is not None:  # There is nothing to fall back on, so let a refusal be seen.
            return best or certify(*proposal.designs[0][:2])
        is_plain_sum = all(np.array_equal(D, [[1]]) for D in proposal.designs[0].prefilters)
        if best and (is_plain_sum or best.mse < _CLEARLY_BETTER * proposal.unmixed_error):
            return best
        # Mixing gained next to nothing, so rounding could have left it behind.
        try:
            local = input_perturbation(queries, budget, predictor=predictor, horizon=horizon)
        except DesignError:
            if best is None:
                raise
            return best
        return best if best and best.mse <= local.mse else _in_place_of(local, proposal, certify)


def _in_place_of(
    local: Mechanism, proposal: StaticProposal, certify: Callable[..., Mechanism]
) -> Mechanism:
    """Input perturbation's filters with the noise added once; itself, should that do worse."""
    postfilter = proposal.designs[0].postfilter
    design = Design(
        [prefilter.D for prefilter in local.prefilters],
        postfilter if isinstance(postfilter, str) else local.postfilter,
        local.mse,
    )
    central = _first_as_promised(proposal._replace(designs=[design]), certify)
    return central if central and central.mse <= local.mse else local


def _first_as_promised(
    proposal: StaticProposal, certify: Callable[..., Mechanism]
) -> Mechanism | None:
    """Certify designs until none that is left promises to be better.

    The best matrix can be so nearly singular that its Kalman filter is lost to rounding.
    """
    best = None
    for design in proposal.designs:
        if best and best.mse <= design.error * (1 + _AGREEMENT):
            break
        with contextlib.suppress(DesignError, np.linalg.LinAlgError):
            mechanism = _with_bound(design, proposal.lower_bound, certify)
            if mechanism.mse < (best.mse if best else math.inf):
                best = mechanism
    return best


def _with_bound(design: Design, bound: float, certify: Callable[..., Mechanism]) -> Mechanism:
    """The mechanism, reporting the bound and its gap unless its own error refutes them."""
    bound *= 1 - _BOUND_ROUNDING
    if bound > 0:
        mechanism = certify(design.prefilters, design.postfilter, lower_bound=bound)
        if bound <= mechanism.mse:
            return mechanism._noting(gap=1 - bound / mechanism.mse)
    return certify(design.prefilters, design.postfilter)
