"""Designs as plain data, for files. docs/file_format.md describes the fields."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..core.budget import Budget
from ..estimation.coordinates import matrices_from
from ..linear.frozen import FrozenStateSpace, labels_of
from ..queries import FilterQuery, NonlinearQuery, Query, SeriesQuery, StateQuery
from ..queries.base import MAX_COUNT
from ..runtime.files import digest
from .assembly import Plan

_STATE_FIELDS = ("L", "private", "initial_state", "initial_covariance", "known_inputs", "labels")
# The fields that version 2 added to a state query, with the values that version 1 meant.
_ADDED = {
    "exact_readings": True,
    "presence": "fixed",
    "statistic": "sum",
    "shared_inputs": (),
    "owners": None,
    "max_count": MAX_COUNT,
}


def design_fields(plan: Plan) -> dict[str, Any]:
    """The plan as JSON values and arrays."""
    budget, postfilter = plan.budget, plan.postfilter
    return {
        "budget": {name: getattr(budget, name) for name in ("epsilon", "delta", "calibration")},
        "listed": plan.listed,
        "queries": [_query_fields(query) for query in plan.queries],
        "prefilters": [prefilter._asdict() for prefilter in plan.prefilters],
        "postfilter": postfilter if isinstance(postfilter, str) else postfilter._asdict(),
        "local": plan.local,
        "horizon": plan.horizon,
        "servers": plan.servers,
    }


def design_arguments(fields: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments of `Mechanism` from a file's fields. Any stored sigma is ignored."""
    older = _ADDED if fields["version"] == 1 else {}
    queries = [_query_from(older | entry) for entry in fields["queries"]]
    postfilter = fields["postfilter"]
    arguments = (
        queries if fields["listed"] or len(queries) != 1 else queries[0],
        Budget(**fields["budget"]),
        [matrices_from(entry) for entry in fields["prefilters"]],
        postfilter if isinstance(postfilter, str) else matrices_from(postfilter),
    )
    options = ("local", "horizon", "name", "lower_bound", "details")
    return arguments, {option: fields[option] for option in options} | {
        "servers": fields.get("servers")
    }


def design_digests(plan: Plan) -> list[str]:
    """What identifies a design to a checkpoint; a JSON tool may have turned ``dt`` from 1.0 to 1.
    The last digest is the same for both.

    This must stay the same in every version. So a field that came later counts only where it makes
    a difference, and the start does not count, as a checkpoint holds the filter's own state.
    """
    fields = design_fields(plan)
    del fields["listed"]
    if plan.servers is None:
        del fields["servers"]
    for query, entry in zip(plan.queries, fields["queries"], strict=True):
        if isinstance(query, StateQuery):
            exact = dataclasses.replace(query.adjacency, exact=True).deviation
            entry["exact_readings"] = np.array_equal(exact, query.adjacency.deviation)
            entry["initial_state"] = query.initial_state
            for name in [name for name, value in _ADDED.items() if entry[name] == value]:
                del entry[name]
    found = [digest(fields)]
    whole = [
        entry
        for entry in fields["queries"]
        if type(entry["dt"]) in (int, float) and float(entry["dt"]).is_integer()
    ]
    for number in (int, float) if whole else ():
        for entry in whole:
            entry["dt"] = number(entry["dt"])
        found.append(digest(fields))
    return found


def _query_fields(query: Query) -> dict[str, Any]:
    if isinstance(query, SeriesQuery):
        return {"kind": "series", **query._fields()}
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
    own = {name: getattr(query, name) for name in (*_STATE_FIELDS, *_ADDED)}
    if query.plant.unknown_start:
        own["initial_state"] = None
    return {"kind": "state", **own, **shared}


def _query_from(entry: dict[str, Any]) -> Query:
    if entry["kind"] == "series":
        return SeriesQuery(**{name: entry[name] for name in entry.keys() - {"kind"}})
    sys = FrozenStateSpace(matrices_from(entry), entry["dt"], **entry["names"])
    clip = entry["clip"] and [
        [unbounded if end is None else end for end in row]
        for row, unbounded in zip(entry["clip"], (-math.inf, math.inf), strict=True)
    ]
    shared = {"bound": entry["bound"], "count": entry["count"], "clip": clip}
    if entry["kind"] == "filter":
        return FilterQuery(sys, norm=entry["norm"], **shared)
    if entry["kind"] == "state":
        return StateQuery(
            sys, **{name: entry[name] for name in (*_STATE_FIELDS, *_ADDED)}, **shared
        )
    raise ValueError(f"it has a query of the unknown kind {entry['kind']!r}")
