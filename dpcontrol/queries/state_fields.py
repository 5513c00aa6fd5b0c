"""A `StateQuery` as the arguments that make it again, as a file's fields, and in a digest."""

import dataclasses
from typing import Any

import control as ct
import numpy as np

from ..linear.frozen import system_fields
from .base import MAX_COUNT, common_arguments

# The keywords that a design has saved since version 1, besides those that all queries have.
_SAVED = ("private", "initial_state", "initial_covariance", "known_inputs", "labels")
# Those that were added later, with the values that a file without them means.
_ADDED: dict[str, Any] = {
    "exact_readings": True,
    "presence": "fixed",
    "statistic": "sum",
    "shared_inputs": (),
    "owners": None,
    "max_count": MAX_COUNT,
    "adapt": False,
    "QN": None,
    "RN": None,
    "operating_point": None,
    "private_inputs": None,
}


def keywords_of(query: Any) -> dict[str, Any]:
    """The constructor's keywords for `query`, but for those that all queries have."""
    keywords = {name: getattr(query, name) for name in (*_SAVED, *_ADDED)}
    return keywords | ({"initial_state": None} if query.plant.unknown_start else {})


def fields_of(query: Any) -> dict[str, Any]:
    own = keywords_of(query) | {"operating_point": query._offsets and query._offsets._asdict()}
    return query._common_fields(query.adjacency) | system_fields(query) | {"L": query.L} | own


def keywords_from(fields: dict[str, Any]) -> dict[str, Any]:
    """All the constructor's keywords, from what `fields_of` wrote in any release."""
    keywords = {name: fields[name] for name in _SAVED}
    keywords |= {name: fields.get(name, former) for name, former in _ADDED.items()}
    if keywords["operating_point"] is not None:
        keywords["operating_point"] = ct.OperatingPoint(**keywords["operating_point"])
    return keywords | common_arguments(fields)


def identity_of(query: Any) -> dict[str, Any]:
    """The fields for the digest, in which a later keyword counts only if it is used.

    Whether the start is known does not count, as a checkpoint holds the filter's state.
    """
    if query.private_inputs:
        is_exact = query._exact_plant is not None
    else:  # Release 1 had only exact readings, so the keyword counts only if it changes the bound.
        exact = dataclasses.replace(query.adjacency, exact=True).deviation
        is_exact = np.array_equal(exact, query.adjacency.deviation)
    fields = fields_of(query) | {"exact_readings": is_exact, "initial_state": query.initial_state}
    return {
        name: value
        for name, value in fields.items()
        if name not in _ADDED or isinstance(value, np.ndarray) or value != _ADDED[name]
    }
