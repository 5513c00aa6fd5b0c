"""The paper's two architectures: noise at the input, or at the output."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.adjacency import InputAdjacency
from ..core.budget import Budget, checked_budget
from ..core.certificate import checked_horizon
from ..core.checks import Array, flag
from ..core.errors import DesignError
from ..core.systems import Matrices, from_inputs
from ..linear.algebra import summed
from ..linear.conditioning import conditioned
from ..linear.kalman import steady_kalman
from ..mechanism import Mechanism
from ..progress import Progress
from ..queries import Queries, Query, StateQuery, as_queries
from ..queries.lists import SystemQuery
from ..queries.state_parts import kalman_option
from .floors import events_factor, least_output_noise, parts_of
from .plain_sum import plain_sum


def input_perturbation(
    queries: Queries,
    budget: Budget,
    *,
    compensate: bool = True,
    predictor: bool = False,
    horizon: int | None = None,
) -> Mechanism:
    """Each participant adds noise to their own signal, so that no one has to be trusted.

    With `owners`, each adds the noise that their own bound needs, and public outputs get none.

    Parameters
    ----------
    queries : query or list of queries
    budget : Budget
    compensate : bool
        Let the Kalman filter of a `StateQuery` allow for the privacy noise.
    predictor : bool
        Use the one-step predictor, as the paper's figures do, and not the current estimate.
    horizon : int, optional
        The most steps to run. A filter whose error grows, such as a running total, needs it.

    Returns
    -------
    Mechanism
        Its `Mechanism.device` and `Mechanism.aggregator` give the two parties apart.

    Examples
    --------
    >>> total = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, count=100)
    >>> round(dpc.input_perturbation(total, dpc.Budget(1, 1e-5)).rmse, 2)
    37.31
    """
    listed = as_queries(queries)
    compensate, predictor = flag("compensate", compensate), checked_predictor(predictor, listed)
    is_model = isinstance(listed[0], StateQuery)
    name = "input perturbation" + (", filter unchanged" if is_model and not compensate else "")
    if listed[0]._filters_after_noise:
        return plain_sum(queries, budget, name, horizon, local=True)
    require_finite_gain(listed, name)
    with Progress(name):
        scales = _signal_scales(listed, checked_budget(budget).pure, checked_horizon(horizon))
        together = np.concatenate(scales)
        mixing = np.diag(together)[together > 0]
        prefilters = np.split(mixing, np.cumsum([len(own) for own in scales])[:-1], axis=1)
        postfilter: Matrices | str = "predictor" if predictor else "kalman"
        if not (compensate and is_model):
            require_fixed_filter_fits(listed, "compensate=False")
            A, B, C, D = summed([_own_filter(query, predictor) for query in listed])
            units = np.where(together > 0, together, 1)
            public_last = np.argsort(together == 0, kind="stable").tolist()
            postfilter = from_inputs(Matrices(A, B / units, C, D / units), public_last)
        mechanism = Mechanism(
            queries, budget, prefilters, postfilter, local=True, horizon=horizon, name=name
        )
    return _bounded(mechanism)


def _signal_scales(queries: Sequence[SystemQuery], pure: bool, horizon: int | None) -> list[Array]:
    """One sigma serves all, so each signal is scaled up to the largest sensitivity; 0 if public."""
    sizes = [np.full(len(query.adjacency.directions), np.inf) for query in queries]
    for query, own in zip(queries, sizes, strict=True):
        for signals, adjacency in parts_of(query):
            own[list(signals)] = adjacency.bound * np.linalg.norm(adjacency.deviation, 2)
        own *= events_factor(query, pure, horizon)
    largest = max(own[np.isfinite(own)].max() for own in sizes)
    return [largest / own for own in sizes]


def output_perturbation(
    queries: Queries, budget: Budget, *, predictor: bool = False, horizon: int | None = None
) -> Mechanism:
    """A trusted aggregator filters the signals and adds noise to the result.

    The filter is the query's own (Le Ny and Pappas, Theorem 3 and Corollary 1), or the Kalman
    filter of a `StateQuery` (Theorem 4).

    Parameters
    ----------
    queries : query or list of queries
    budget : Budget
    predictor : bool
        Use the one-step predictor, as the paper's figures do, and not the current estimate.
    horizon : int, optional
        The most steps to run. An unstable filter, such as a running total, needs it.

    Returns
    -------
    Mechanism

    Examples
    --------
    >>> total = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, count=100)
    >>> round(dpc.output_perturbation(total, dpc.Budget(1, 1e-5)).rmse, 2)
    3.73
    """
    listed = as_queries(queries)
    predictor = checked_predictor(predictor, listed)
    if listed[0]._filters_after_noise:
        return plain_sum(queries, budget, "output perturbation", horizon)
    require_fixed_filter_fits(listed, "output perturbation")
    with Progress("output perturbation"):
        prefilters = [_own_filter(query, predictor) for query in listed]
        if not isinstance(listed[0], StateQuery):
            prefilters = list(map(conditioned, prefilters))
        return _bounded(
            Mechanism(queries, budget, prefilters, horizon=horizon, name="output perturbation")
        )


def least_output_error(
    queries: Sequence[SystemQuery], budget: Budget, horizon: int | None
) -> float:
    """A lower bound on the error of `output_perturbation`, which is much quicker to find."""
    models = [query for query in queries if isinstance(query, StateQuery)]
    try:
        found = [steady_kalman(query.model) for query in models]
        filters = [each.filter for each in found] or [query.matrices for query in queries]
        noise = least_output_noise(queries, budget, filters, horizon)
    except (DesignError, np.linalg.LinAlgError):
        return 0.0
    if are_coupled(models):  # Their errors may then cancel.
        return noise
    return noise + sum(query.count * each.mse for query, each in zip(models, found, strict=True))


def are_coupled(queries: Sequence[StateQuery]) -> bool:
    """Whether a shared input makes the errors of different kinds depend on one another."""
    return sum(query.plant.shared > 0 for query in queries) > 1


def require_fixed_filter_fits(queries: Sequence[Query], what: str) -> None:
    if option := kalman_option(queries):
        raise DesignError(
            f"{what} runs a fixed filter, which can neither follow participants who enter and "
            f"leave nor learn the noise; with {option} use dpc.design, dpc.two_stage or "
            "dpc.input_perturbation"
        )


def exact_plants(queries: Sequence[Query]) -> list[InputAdjacency]:
    """The adjacencies that let a design rely on a plant's response to private inputs."""
    found = (query._exact_plant for query in queries if isinstance(query, StateQuery))
    return [adjacency for adjacency in found if adjacency is not None]


def has_finite_gain(queries: Sequence[Query]) -> bool:
    """Whether the change of the readings themselves is bounded."""
    return all(adjacency.gain < math.inf for adjacency in exact_plants(queries))


def require_finite_gain(queries: Sequence[Query], what: str) -> None:
    if not has_finite_gain(queries):
        raise DesignError(
            f"{what} needs a finite gain from private_inputs to the readings, but they drive a "
            "mode that is not stable; use dpc.design without servers, which may invert the plant"
        )


def checked_predictor(predictor: object, queries: Sequence[Query]) -> bool:
    if flag("predictor", predictor) and not isinstance(queries[0], StateQuery):
        raise ValueError("predictor=True needs the model of a StateQuery; a filter runs as given")
    return bool(predictor)


def _own_filter(query: SystemQuery, predictor: bool) -> Matrices:
    """The filter that one would run without privacy."""
    if isinstance(query, StateQuery):
        return steady_kalman(query.model, predictor).filter
    return query.matrices


def _bounded(mechanism: Mechanism) -> Mechanism:
    if math.isfinite(mechanism.mse):
        return mechanism
    raise DesignError(
        f"the error of {mechanism.name} grows without bound, because the filter is not stable or "
        "cannot track the model; give a horizon for a running total, or rescale the model"
    )
