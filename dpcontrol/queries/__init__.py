"""Queries: what is to be published, and what must stay hidden."""

from .base import Query
from .filter import FilterQuery
from .lists import Queries, as_queries, known_input_count
from .nonlinear import NonlinearQuery
from .nonlinear_state import NonlinearStateQuery
from .proposals import timebase_of
from .series import SeriesQuery
from .state import StateQuery

__all__ = [
    "FilterQuery",
    "NonlinearQuery",
    "NonlinearStateQuery",
    "Queries",
    "Query",
    "SeriesQuery",
    "StateQuery",
    "as_queries",
    "known_input_count",
    "timebase_of",
]
