"""The argument `group`: which of the query's groups each participant is in."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.blocks import participant_key
from ..core.errors import PrivateRefusalError
from .arrays import Schema
from .cells import distinct_cells, is_blank, number_in
from .labels import require_exact

NO_GROUP, UNLISTED = -1, -2

_TWO_READINGS = (
    "group is a pandas Series that could be meant by position or by its index; pass "
    "group.tolist() for a name for each row in turn, or group.to_dict() if its index holds ids"
)


def group_codes(names: Sequence[Any], schema: Schema) -> NDArray[np.intp]:
    """The index of each name in the query's groups, or else `NO_GROUP` or `UNLISTED`."""
    groups = schema.groups or ()
    if any(abs(number_in(name)) >= 2**53 for name in groups):
        require_exact(names, "group")
    listed = {participant_key(name): index for index, name in enumerate(groups)}
    alike = Counter(map(_folded, listed))
    loosely = {_folded(key): index for key, index in listed.items() if alike[_folded(key)] == 1}
    # One stray word in a file turns everyone's 1.0, 01 or True into text, which must still match.
    numbers = {number_in(name): index for index, name in reversed(list(enumerate(groups)))}

    def code(name: Any) -> int:
        if (key := participant_key(name)) in listed:
            return listed[key]
        if is_blank(name):
            return NO_GROUP
        if (index := loosely.get(_folded(key))) is not None:
            return index
        number = number_in(name)
        return numbers.get(number, UNLISTED) if abs(number) < 2**53 else UNLISTED

    return np.fromiter(map(code, names), np.intp, len(names))


def _folded(name: str) -> str:
    return name.strip().casefold()


def is_series(given: Any) -> bool:
    """Whether this is a pandas series, which has an index beside its entries."""
    return hasattr(given, "iloc") and given.ndim == 1


def is_mapping(group: Any) -> bool:
    """Whether `group` maps ids to names: a dict, or a series whose index cannot be row numbers."""
    if is_series(group):
        return group.index.dtype.kind not in "iu" or group.index.name is not None
    return isinstance(group, Mapping)


def mapped_groups(group: Any, ids: Sequence[Any], schema: Schema) -> NDArray[np.intp]:
    require_exact(group.keys(), "group")
    names = {participant_key(id): name for id, name in group.items()}
    return group_codes([names.get(participant_key(id)) for id in ids], schema)


def read_groups(
    group: Any,
    ids: Sequence[Any] | None,
    shape: tuple[int, ...],
    schema: Schema,
    beside: Any = None,
) -> NDArray[np.intp]:
    """The `group` of readings of this `shape`, as (participants, 1) or (participants, time).

    `ids` is None if the rows have only their numbers. `beside` is the index of the series that
    held the ids or the readings, if one did.
    """
    size, _, steps = shape
    if is_series(group):
        group = _as_list_or_dict(group, ids, size, schema, beside)
    ids = range(size) if ids is None else ids
    if isinstance(group, Mapping):
        return mapped_groups(group, ids, schema)[:, None]
    if isinstance(group, Hashable) and size == 1 and group in (schema.groups or ()):
        group = [group]
    names = np.array(group, dtype=object)
    if names.shape not in ((size,), (size, 1), (size, steps)):
        raise ValueError(
            f"group must hold one name for each participant of {schema.name}, or be "
            "(participants, time), or map ids to names; it names a column only in a long table"
        )
    places, distinct = distinct_cells(names.ravel())
    codes = group_codes(distinct, schema)[places]
    codes = codes.reshape(size, names.shape[-1] if names.ndim == 2 else 1)
    if not schema.hidden and (unlisted := (codes == UNLISTED).any(axis=1)).any():
        raise PrivateRefusalError(
            f"group puts participant {ids[int(unlisted.argmax())]!r} of {schema.name} in none of "
            f"the query's groups {list(schema.groups or ())}; list that group too"
        )
    return np.maximum(codes, NO_GROUP)


def _as_list_or_dict(
    group: Any, ids: Sequence[Any] | None, size: int, schema: Schema, beside: Any
) -> Any:
    """A series as a list, to be read by position, or as a dict, to be read by id.

    The form of the arguments says which is meant, and never the class of the index, as dropping a
    row changes that. Where the form leaves both open, a reading is taken only if the other gives
    the same groups, or is impossible even with one participant more or less. Two adjacent data
    sets are thus never read in different ways, though one may be refused.
    """
    index, by_position = group.index, group.tolist()
    require_exact(index, "group")
    by_id = dict(zip(map(participant_key, index.tolist()), by_position, strict=True))
    keys = list(map(participant_key, range(size) if ids is None else ids))
    known = sum(key in by_id for key in keys)

    def agree() -> bool:
        return len(by_position) == size and np.array_equal(
            group_codes(by_position, schema), mapped_groups(by_id, keys, schema)
        )

    def kind_of(index: Any) -> Any:
        return list(index.names), index.dtype.kind in "iu"

    if beside is not None and kind_of(beside) == kind_of(index):  # Two columns of one table.
        if index.equals(beside):
            return by_position
        renumbered = not is_mapping(group) and len(by_position) == size
        if keys == list(map(participant_key, beside.tolist())) and (not renumbered or agree()):
            return by_id
    elif ids is None:
        if known < size or agree():
            return by_position
    elif is_mapping(group) or not size:
        return by_id
    elif len(by_position) == size:
        if not known or agree():
            return by_position
    # The index may be ids or row numbers. It must hold two of the ids, or else one participant
    # could be the difference between this reading and the one above.
    elif known >= min(size, 2):
        return by_id
    raise PrivateRefusalError(_TWO_READINGS)


def require_no_column(group: Any, ids: Any, index: Any, schema: Schema) -> None:
    """Beside a long table a series maps ids to groups. Refuse one that could be a column instead.

    `ids` is the table's column of ids, and `index` is its index, if it has one.
    """
    if len(group) != len(ids) or (is_mapping(group) and not group.index.equals(index)):
        return
    if (group_codes(group.tolist(), schema) != mapped_groups(group, ids.tolist(), schema)).any():
        raise PrivateRefusalError(
            f"group is a pandas Series with an entry for each row of {schema.name}; give the name "
            "of its column, or pass group.to_dict() if its index holds ids"
        )
