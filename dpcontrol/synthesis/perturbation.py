"""The paper's two architectures: noise at the input, or at the output."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.budget import Budget
from ..core.checks import flag
from ..core.errors import DesignError
from ..core.systems import Matrices
from ..linear.algebra import summed
from ..linear.conditioning import conditioned
from ..linear.kalman import steady_kalman
from ..mechanism import Mechanism
from ..queries import Queries, Query, StateQuery, as_queries


def input_perturbation(
    queries: Queries,
    budget: Budget,
    *,
    compensate: bool = True,
    predictor: bool = False,
    horizon: int | None = None,
) -> Mechanism:
    """Each participant adds noise to their own signal, so that no one has to be trusted.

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
        Its `Mechanism.device` and `Mechanism.aggregator` give the two halves apart.

    Examples
    --------
    >>> total = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, count=100)
    >>> round(dpc.input_perturbation(total, dpc.Budget(1, 1e-5)).rmse, 2)
    37.31
    """
    listed = as_queries(queries)
    compensate, predictor = flag("compensate", compensate), checked_predictor(predictor, listed)
    # One sigma serves all, so scale each signal up to the largest sensitivity.
    sizes = [q.adjacency.bound * float(np.linalg.norm(q.adjacency.deviation, 2)) for q in listed]
    scales = [max(sizes) / size for size in sizes]
    signals = [len(query.adjacency.directions) for query in listed]
    columns = np.split(np.eye(sum(signals)), np.cumsum(signals)[:-1], axis=1)
    prefilters = [scale * column for scale, column in zip(scales, columns, strict=True)]

    postfilter: Matrices | str = "predictor" if predictor else "kalman"
    is_model = isinstance(listed[0], StateQuery)
    if not (compensate and is_model):
        filters = [_own_filter(query, predictor) for query in listed]
        postfilter = summed([
            Matrices(A, B / scale, C, D / scale)
            for (A, B, C, D), scale in zip(filters, scales, strict=True)
        ])  # fmt: skip
    name = "input perturbation" + (", filter unchanged" if is_model and not compensate else "")
    return _bounded(
        Mechanism(queries, budget, prefilters, postfilter, local=True, horizon=horizon, name=name)
    )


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
    prefilters = [_own_filter(query, predictor) for query in listed]
    if not isinstance(listed[0], StateQuery):
        prefilters = list(map(conditioned, prefilters))
    return _bounded(
        Mechanism(queries, budget, prefilters, horizon=horizon, name="output perturbation")
    )


def checked_predictor(predictor: Any, queries: Sequence[Query]) -> bool:
    if flag("predictor", predictor) and not isinstance(queries[0], StateQuery):
        raise ValueError("predictor=True needs the model of a StateQuery; a filter runs as given")
    return bool(predictor)


def _own_filter(query: Query, predictor: bool) -> Matrices:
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
