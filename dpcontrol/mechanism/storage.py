"""Designs as plain data, for files. docs/file_format.md describes the fields."""

import math
from typing import Any

from ..core.budget import Budget
from ..linear.frozen import FrozenStateSpace, labels_of
from ..queries import FilterQuery, NonlinearQuery, Query, StateQuery
from ..runtime.files import matrices_from


def design_fields(arguments: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Mechanism`, as JSON values and arrays."""
    queries, budget, prefilters, postfilter = arguments
    listed = isinstance(queries, tuple)
    return {
        "budget": {name: getattr(budget, name) for name in ("epsilon", "delta", "calibration")},
        "listed": listed,
        "queries": [_query_fields(query) for query in (queries if listed else [queries])],
        "prefilters": [prefilter._asdict() for prefilter in prefilters],
        "postfilter": postfilter if isinstance(postfilter, str) else postfilter._asdict(),
        **options,
    }


def design_arguments(fields: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The inverse of `design_fields`. Any stored sigma is ignored."""
    queries = [_query_from(entry) for entry in fields["queries"]]
    postfilter = fields["postfilter"]
    arguments = (
        queries if fields["listed"] or len(queries) != 1 else queries[0],
        Budget(**fields["budget"]),
        [matrices_from(entry) for entry in fields["prefilters"]],
        postfilter if isinstance(postfilter, str) else matrices_from(postfilter),
    )
    options = ("local", "horizon", "name", "lower_bound", "details")
    return arguments, {option: fields[option] for option in options}


def guarantee_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """What identifies a design to a checkpoint. This must stay the same in every version."""
    names = ("budget", "queries", "prefilters", "postfilter", "local", "horizon")
    return {name: fields[name] for name in names}


def _query_fields(query: Query) -> dict[str, Any]:
    adjacency = query.reading_adjacency if isinstance(query, NonlinearQuery) else query.adjacency
    clip = None
    if adjacency.clip is not None:
        clip = [
            [end if math.isfinite(end) else None for end in row] for row in adjacency.clip.tolist()
        ]
    shared = {"bound": query.bound, "count": query.count, "clip": clip, "dt": query.dt}
    if isinstance(query, NonlinearQuery):
        return {"kind": "nonlinear", "gain": query.gain, "norm": query.norm, **shared}
    shared |= {**query.matrices._asdict(), "names": labels_of(query)}
    if isinstance(query, FilterQuery):
        return {"kind": "filter", "norm": query.norm, **shared}
    return {"kind": "state", **{name: getattr(query, name) for name in _STATE_FIELDS}, **shared}


_STATE_FIELDS = ("L", "private", "initial_state", "initial_covariance", "known_inputs", "labels")


def _query_from(entry: dict[str, Any]) -> Query:
    sys = FrozenStateSpace(matrices_from(entry), entry["dt"], **entry["names"])
    clip = entry["clip"] and [
        [unbounded if end is None else end for end in row]
        for row, unbounded in zip(entry["clip"], (-math.inf, math.inf), strict=True)
    ]
    shared = {"bound": entry["bound"], "count": entry["count"], "clip": clip}
    if entry["kind"] == "filter":
        return FilterQuery(sys, norm=entry["norm"], **shared)
    if entry["kind"] == "state":
        return StateQuery(sys, **{name: entry[name] for name in _STATE_FIELDS}, **shared)
    raise ValueError(f"it has a query of the unknown kind {entry['kind']!r}")
