"""Checking the filters that a designer or a user proposes against the queries."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
import scipy.signal

from ..core.checks import Array, finite_array
from ..core.sparse import entries, from_entries, is_sparse
from ..core.systems import (
    Matrices,
    Timebase,
    checked_matrices,
    common_timebase,
    static,
)
from ..linear.conversion import filter_matrices

KALMAN_POSTFILTERS = ("kalman", "predictor")
# The prefilters, the postfilter or its name, and the sampling period that all share.
Filters = tuple[tuple[Matrices, ...], Matrices | str, float | bool]


def timebase_of(queries: Sequence[Any]) -> float | bool:
    return common_timebase((f"query {index}", query.dt) for index, query in enumerate(queries))


def checked_filters(
    queries: Sequence[Any], prefilters: Any, postfilter: Any, has_models: bool = False
) -> Filters:
    """For queries of linear systems. A Kalman postfilter needs them to have models."""
    timebases: list[tuple[str, Timebase]] = [("the query", timebase_of(queries))]

    def matrices_of(name: str, system: Any) -> Matrices:
        if isinstance(system, Matrices):
            return checked_matrices(system, name)
        if isinstance(system, ct.InputOutputSystem | scipy.signal.dlti | scipy.signal.lti):
            timebases.append((name, system.dt))
            return filter_matrices(system, name)
        gain = np.atleast_2d(finite_array(name, system))
        if gain.ndim != 2:
            raise ValueError(f"{name} must be a system or a matrix, got shape {gain.shape}")
        return checked_matrices(static(gain), name)

    several = isinstance(prefilters, list | tuple) and not isinstance(prefilters, Matrices)
    if several and len(queries) == 1 and all(isinstance(row, list) for row in prefilters):
        several = len(prefilters) == 1  # Otherwise these are the rows of one matrix.
    given = prefilters if several else [prefilters]
    if len(given) != len(queries):
        raise ValueError(
            f"prefilters must list one filter for each of the {len(queries)} queries, "
            f"got {len(given)}"
        )
    before = tuple(matrices_of(f"prefilters[{index}]", entry) for index, entry in enumerate(given))
    width = len(before[0].D)
    for index, (query, prefilter) in enumerate(zip(queries, before, strict=True)):
        shape = (width, len(query.adjacency.directions))
        if prefilter.D.shape != shape:
            raise ValueError(
                f"prefilters[{index}] must take the {shape[1]} signals of query {index} to the "
                f"{width} outputs of prefilters[0], but has (outputs, inputs) = {prefilter.D.shape}"
            )

    if isinstance(postfilter, str):
        _check_kalman(postfilter, has_models, before)
        return before, postfilter, common_timebase(timebases)
    after = matrices_of("postfilter", np.eye(width) if postfilter is None else postfilter)
    if after.D.shape != (len(queries[0].labels), width):
        raise ValueError(
            f"postfilter must take the {width} outputs of the prefilters to the "
            f"{len(queries[0].labels)} of the queries, but has (outputs, inputs) = {after.D.shape}"
        )
    return before, after, common_timebase(timebases)


def _check_kalman(choice: str, has_models: bool, prefilters: Sequence[Matrices]) -> None:
    if choice not in KALMAN_POSTFILTERS:
        raise ValueError(f"postfilter must be a system, 'kalman' or 'predictor', got {choice!r}")
    if not has_models or any(len(system.A) for system in prefilters):
        raise ValueError(
            f"postfilter={choice!r} needs StateQuery models and prefilters without states; "
            "otherwise give the postfilter as a system"
        )


def checked_scaling(prefilters: Any, width: int, may_total: bool) -> Matrices:
    """The prefilter of a series, which scales each of its `width` signals.

    If it `may_total`, one that scales all alike may have a last row for their sum.
    """
    if type(prefilters) in (list, tuple) and len(prefilters) == 1:
        (prefilters,) = prefilters
    is_system = all(hasattr(prefilters, name) for name in "AD")
    gains = prefilters.D if is_system else prefilters
    gains = gains if is_sparse(gains) else np.atleast_2d(finite_array("prefilters", gains))
    if gains.ndim == 2 and not (is_system and len(prefilters.A)):
        rows, columns, values = entries(gains)
        values = finite_array("prefilters", values)
        if gains.shape == (1, 1) and (values > 0).any():
            return scaling(np.repeat(values, width))
        own, total = values[:width], values[width:]
        is_total = may_total and len(total) == width and np.ptp(own) == np.ptp(total) == 0
        if len(own) == width and (values > 0).all() and (is_total or not len(total)):
            found = scaling(own, total[0] if is_total else None)
            same = map(np.array_equal, entries(found.D), (rows, columns, values))
            if gains.shape == found.D.shape and all(same):
                return found
    raise ValueError(
        "prefilters of a SeriesQuery must be a positive number, or a positive diagonal matrix "
        f"of size {width}"
    )


def scaling(gains: Array, total: float | None = None) -> Matrices:
    """The diagonal prefilter with these `gains`, and perhaps a last row of `total` throughout."""
    width, each = len(gains), np.arange(len(gains))
    if total is None:
        return static(from_entries(each, each, gains, (width, width)))
    rows, values = np.append(each, np.full(width, width)), np.append(gains, np.full(width, total))
    return static(from_entries(rows, np.tile(each, 2), values, (width + 1, width)))
