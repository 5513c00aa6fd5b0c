"""Queries: what is to be published, and what must stay hidden."""

from .filter import FilterQuery
from .lists import Queries, Query, as_queries, known_input_count, timebase_of
from .nonlinear import NonlinearQuery
from .series import SeriesQuery
from .state import StateQuery

__all__ = [
    "FilterQuery",
    "NonlinearQuery",
    "Queries",
    "Query",
    "SeriesQuery",
    "StateQuery",
    "as_queries",
    "known_input_count",
    "timebase_of",
]
