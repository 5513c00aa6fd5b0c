"""The checksum of version 1 tells 1.0 from 1, which many JSON tools do not. This undoes them."""

import itertools
from collections.abc import Iterator
from typing import Any

_INTEGER_FIELDS = frozenset(
    (
        "version",
        "horizon",
        "count",
        "private",
        "known_inputs",
        "steps",
        "stamp",
        "rows",
        "generator",
    )
)
_OPEN_FIELDS = frozenset(("dt", "details", "nonlinear_owners"))  # Either type is possible.
_MOST_TRIED_ALONE = 4  # Each number tried on its own doubles the checksums to compute.


def as_first_written(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The document, and then each form that it may have had. Only the types of numbers differ."""
    yield document
    restored = _with_floats(document, keep=_INTEGER_FIELDS | _OPEN_FIELDS)
    if restored.get("stamp"):  # A time, and the number of its step.
        restored["stamp"] = [float(restored["stamp"][0]), restored["stamp"][1]]
    groups: list[list[Any]] = [
        [(query, "dt") for query in restored.get("queries", [])],
        [(restored["details"], name) for name in restored.get("details", {})],
        [(ids, at) for _, ids in restored.get("nonlinear_owners", []) for at in range(len(ids))],
    ]
    groups = [
        [(holder, key, holder[key]) for holder, key in group if type(holder[key]) is int]
        for group in groups
    ]
    if sum(map(len, groups)) <= _MOST_TRIED_ALONE:
        groups = [[place] for group in groups for place in group]
    groups = [group for group in groups if group]
    for types in itertools.product((float, int), repeat=len(groups)):
        for group, number_type in zip(groups, types, strict=True):
            for holder, key, value in group:
                holder[key] = number_type(value)
        yield restored


def _with_floats(value: Any, keep: frozenset[str]) -> Any:
    if isinstance(value, dict):
        return {key: v if key in keep else _with_floats(v, keep) for key, v in value.items()}
    if isinstance(value, list):
        return [_with_floats(entry, keep) for entry in value]
    return float(value) if type(value) is int else value
