"""Several queries that are published as one sum."""

from collections.abc import Sequence
from typing import Any

from ..data.inputs import KnownInputs
from .base import Query
from .filter import FilterQuery
from .nonlinear import NonlinearQuery
from .proposals import timebase_of
from .state import StateQuery

SystemQuery = FilterQuery | StateQuery | NonlinearQuery  # Those that the linear designers take.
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
        if query._family != first._family:
            raise TypeError(
                f"queries mixes {type(first).__name__} with {type(query).__name__}; use one kind"
            )
        if len(query.labels) != len(first.labels):
            raise ValueError(
                f"queries are summed, so their outputs must match: query 0 has "
                f"{len(first.labels)} and query {index} has {len(query.labels)}"
            )
    timebase_of(listed)
    return first._together(listed)


def presence_varies(queries: Sequence[Query]) -> bool:
    return queries[0]._gaps_are_absences


def known_input_labels(queries: Sequence[Query]) -> tuple[str, ...]:
    """The names of the public inputs that all share, in the first query that has them."""
    names = next((query._input_labels for query in queries if query._input_labels), ())
    if not isinstance(queries[0], StateQuery):
        return names
    counts = tuple(query.count if query._input_labels else 0 for query in queries)
    return KnownInputs(names, None if presence_varies(queries) else counts)


def direct_input_labels(queries: Sequence[Query]) -> tuple[str, ...]:
    """Those of them that act on the readings of the same step, in any query."""
    direct = {each._input_labels.index(name) for each in queries for name in each._direct_inputs}
    return tuple(known_input_labels(queries)[index] for index in sorted(direct))


def known_input_count(queries: Sequence[Query]) -> int:
    return len(known_input_labels(queries))


def public_labels(queries: Sequence[Query]) -> list[str]:
    """The signals that follow the noisy rows into the postfilter, as they are."""
    return [
        label + (f"_{index}" if len(queries) > 1 else "")
        for index, query in enumerate(queries)
        for label in query._public_labels
    ]
