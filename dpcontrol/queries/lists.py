"""Several queries that are published as one sum."""

from collections.abc import Sequence
from typing import Any

from ..core.systems import common_timebase
from .filter import FilterQuery
from .nonlinear import NonlinearQuery
from .series import SeriesQuery
from .state import StateQuery

SystemQuery = FilterQuery | StateQuery | NonlinearQuery
Query = SystemQuery | SeriesQuery
Queries = Query | Sequence[Query]


def as_queries(queries: Queries) -> tuple[Any, ...]:
    """One query or several, checked to be summable and, if they are models, detectable."""
    listed: tuple[Any, ...] = tuple(queries) if isinstance(queries, list | tuple) else (queries,)
    if not listed:
        raise ValueError("queries is empty; give one query for each kind of participant")
    first = listed[0]
    for index, query in enumerate(listed):
        if not isinstance(query, Query):
            raise TypeError(
                f"queries must be a StateQuery, SeriesQuery or FilterQuery, or a list of them, got "
                f"{type(query).__name__}; wrap the system, as in dpc.FilterQuery(sys, bound=...)"
            )
        if isinstance(query, SeriesQuery) and len(listed) > 1:
            raise TypeError("a SeriesQuery stands alone; for several outputs, give it groups=")
        if isinstance(query, StateQuery) != isinstance(first, StateQuery):
            raise TypeError("queries mixes StateQuery with filter queries; use one kind")
        if len(query.labels) != len(first.labels):
            raise ValueError(
                f"queries are summed, so their outputs must match: query 0 has "
                f"{len(first.labels)} and query {index} has {len(query.labels)}"
            )
    timebase_of(listed)
    if isinstance(first, StateQuery):
        _check_models(listed)
        everyone = sum(query.count for query in listed)
        return tuple(query._among(everyone) for query in listed)
    return listed


def timebase_of(queries: Sequence[Query]) -> float | bool:
    return common_timebase((f"query {index}", query.dt) for index, query in enumerate(queries))


def presence_varies(queries: Sequence[Query]) -> bool:
    return isinstance(queries[0], StateQuery) and queries[0].presence == "varying"


def known_input_count(queries: Sequence[Query]) -> int:
    """How many public inputs the participants share."""
    return max(len(query.known_inputs) if isinstance(query, StateQuery) else 0 for query in queries)


def known_input_labels(queries: Sequence[Query]) -> tuple[str, ...]:
    """The names of those inputs, in the first query that has them."""
    for query in queries:
        if isinstance(query, StateQuery) and query.known_inputs:
            return tuple(query.input_labels[index] for index in query.known_inputs)
    return ()


def _check_models(queries: Sequence[StateQuery]) -> None:
    if len({len(query.known_inputs) for query in queries} - {0}) > 1:
        raise ValueError("known_inputs are shared, so each query must list as many, or none")
    if len({len(query.shared_inputs) for query in queries} - {0}) > 1:
        raise ValueError(
            "shared_inputs are the same signals, so each query must list as many, or none"
        )
    orders = {tuple(query.input_labels[i] for i in query.shared_inputs) for query in queries}
    named = {names for names in orders if not any(name.startswith("u[") for name in names)}
    if len(named) > len(set(map(frozenset, named))):
        raise ValueError("shared_inputs are matched by position, so list them in the same order")
    for keyword in ("presence", "statistic"):
        if len({getattr(query, keyword) for query in queries}) > 1:
            raise ValueError(f"queries are published together, so give all the same {keyword}=")
    if len({query.initial_covariance is None for query in queries}) > 1:
        raise ValueError("give initial_covariance for every query or for none")
    for index, query in enumerate(queries):
        query._require_detectable(f"query {index}")
