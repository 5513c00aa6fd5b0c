"""Designs as plain data, for files. docs/file_format.md describes the fields."""

from typing import Any

from ..core.budget import Budget
from ..linear.frozen import matrices_from
from ..queries import Query
from ..queries.base import Plan
from ..runtime.identity import plan_fields


def design_fields(plan: Plan) -> dict[str, Any]:
    """The plan as JSON values and arrays."""
    if holding := [query for query in plan.queries if query._holds_code]:
        raise TypeError(
            f"a {type(holding[0]).__name__} holds Python code, which a saved design cannot"
        )
    queries = [query._fields() for query in plan.queries]
    return {"listed": plan.listed, "queries": queries, **plan_fields(plan)}


def design_arguments(fields: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments of `Mechanism` from a file's fields. Any stored sigma is ignored."""
    queries = [_query_from(entry, fields["version"]) for entry in fields["queries"]]
    postfilter = fields["postfilter"]
    arguments = (
        queries if fields["listed"] or len(queries) != 1 else queries[0],
        Budget(**fields["budget"]),
        [matrices_from(entry) for entry in fields["prefilters"]],
        postfilter if isinstance(postfilter, str) else matrices_from(postfilter),
    )
    options = {
        name: fields[name] for name in ("local", "horizon", "name", "lower_bound", "details")
    }
    return arguments, options | {name: fields.get(name) for name in ("servers", "tree")}


def _query_from(entry: dict[str, Any], version: int) -> Query:
    if entry["kind"] not in Query._kinds:
        raise ValueError(f"it has a query of the unknown kind {entry['kind']!r}")
    return Query._kinds[entry["kind"]]._from_fields(entry, version)
