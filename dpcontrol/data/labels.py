"""Matching labels: participants' ids, the names of signals, and groups."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.blocks import participant_key
from ..core.errors import PrivateRefusalError
from .arrays import Schema, float_or_nan

NO_GROUP, UNLISTED = -1, -2


def is_blank(label: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if label is None or (pandas is not None and (label is pandas.NA or label is pandas.NaT)):
        return True
    return isinstance(label, float | np.floating) and bool(np.isnan(label))


def as_list(labels: Any, name: str) -> list[Any]:
    """The entries of a list, an array or a column of any library, as Python objects."""
    for method in ("to_pylist", "tolist", "to_list"):
        if hasattr(labels, method) and np.ndim(labels):
            return getattr(labels, method)()
    if isinstance(labels, str | bytes | set | frozenset) or not np.iterable(labels):
        raise TypeError(f"{name} must be a list, got {type(labels).__name__}")
    return list(labels)


def require_distinct(ids: Sequence[Any], name: str, what: str) -> None:
    keys = list(map(participant_key, ids))
    if len(set(keys)) < len(keys):
        twice = ids[keys.index(Counter(keys).most_common(1)[0][0])]
        raise ValueError(f"{name} has the duplicate {what} {twice!r}; none may be repeated")


def match_names(
    labels: Sequence[Any], names: Sequence[str], what: str, may_lack: bool = False
) -> list[int]:
    """The position in `labels` of each of `names`, or -1 for one that it `may_lack`.

    Labels that are none of the names go by position. No position is given twice.
    """
    texts = [label if isinstance(label, str) else None for label in labels]
    found = [texts.index(name) if name in texts else -1 for name in names]
    named = [place for place in found if place >= 0]
    once_each = len(set(named)) == len(named) == sum(text in names for text in texts)
    if once_each and (len(named) == len(names) or (may_lack and 0 < len(named) == len(labels))):
        return found
    in_place = all(
        text == name or text not in names for text, name in zip(texts, names, strict=False)
    )
    if len(labels) == len(names) and in_place:
        return list(range(len(names)))
    raise ValueError(
        f"{what} must have one column for each of {list(names)}, under those names or in that "
        f"order, got {list(labels[:20])}"
    )


def group_codes(names: Sequence[Any], schema: Schema) -> NDArray[np.intp]:
    """The index of each name in the query's groups, or else `NO_GROUP` or `UNLISTED`."""
    groups = schema.groups or ()
    listed = {participant_key(name): index for index, name in enumerate(groups)}
    # One stray word in a file turns everyone's 1.0, 01 or True into text, which must still match.
    numbers = {float_or_nan(name): index for index, name in reversed(list(enumerate(groups)))}

    def code(name: Any) -> int:
        if (key := participant_key(name)) in listed:
            return listed[key]
        if is_blank(name):
            return NO_GROUP
        number = float_or_nan(name)
        return numbers.get(number, UNLISTED) if abs(number) < 2**53 else UNLISTED

    return np.fromiter(map(code, names), np.intp, len(names))


def is_mapping(group: Any) -> bool:
    """A pandas series with labels of its own maps ids to names, as a dict does."""
    if hasattr(group, "iloc") and group.ndim == 1:
        return type(group.index).__name__ != "RangeIndex" or group.index.name is not None
    return isinstance(group, Mapping)


def mapped_groups(group: Any, ids: Sequence[Any], schema: Schema) -> NDArray[np.intp]:
    names = {participant_key(id): name for id, name in group.items()}
    return group_codes([names.get(participant_key(id)) for id in ids], schema)


def read_groups(group: Any, ids: Sequence[Any], steps: int, schema: Schema) -> NDArray[np.intp]:
    """The `group=` of an array or a wide table, as (participants, 1) or (participants, time)."""
    if is_mapping(group):
        return mapped_groups(group, ids, schema)[:, None]
    if isinstance(group, Hashable) and group in (schema.groups or ()) and len(ids) == 1:
        group = [group]
    names = np.array(group, dtype=object)
    if names.shape not in ((len(ids),), (len(ids), 1), (len(ids), steps)):
        raise ValueError(
            f"group must hold one name for each participant of {schema.name}, or be "
            "(participants, time), or map ids to names; it names a column only in a long table"
        )
    flat = names.ravel().tolist()
    try:
        distinct = dict.fromkeys(flat)
    except TypeError:
        codes = group_codes(flat, schema)
    else:
        known = dict(zip(distinct, group_codes(list(distinct), schema).tolist(), strict=True))
        codes = np.fromiter(map(known.__getitem__, flat), np.intp, len(flat))
    codes = codes.reshape(len(ids), names.shape[-1] if names.ndim == 2 else 1)
    if not schema.hidden and (unlisted := (codes == UNLISTED).any(axis=1)).any():
        raise PrivateRefusalError(
            f"group puts participant {ids[int(unlisted.argmax())]!r} of {schema.name} in none of "
            f"the query's groups {list(schema.groups or ())}; list that group too"
        )
    return np.maximum(codes, NO_GROUP)
