"""Wide tables and labelled arrays, whose axes are found by name.

Columns are only ever picked by position, from a permutation, so no label can pick one twice.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.blocks import participant_key
from .arrays import Recording, Schema, check_type
from .cells import number_in
from .frames import column_names, readings_in, to_pandas
from .labels import abridged, id_list, match_names, require_distinct
from .notices import reading_rows

_TIME_NAMES = ("time", "timestamp", "date", "datetime", "__index_level_0__")
_TIME_DIMENSIONS = (*_TIME_NAMES, "t", "step")
_GARBLED_SHARE = 0.05  # Of the participants. The text of fewer is taken for stray cells.
_SIGNAL_DIMENSIONS = ("signal", "signals", "output", "outputs", "input", "inputs")


def split_time(
    table: Any, name: str, time: Hashable, signals: Sequence[str], hidden: bool = False
) -> tuple[pd.DataFrame, Any, int | None]:
    """The columns of readings, and either the rows' times or the number of the first row.

    If presence is `hidden`, any participant could have the name `time`, so the index comes first.
    """
    frame = to_pandas(table, name)
    index, labels = frame.index, frame.columns.tolist()
    numbered = isinstance(index, pd.RangeIndex) and index.step == 1 and index.name is None
    places = []
    if time is not None:
        places = [place for place, label in enumerate(labels) if _is(label, time)]
        if time in index.names and (hidden or not places):
            others = frame.iloc[:, ~np.isin(np.arange(len(labels)), places)] if places else frame
            return others, index.get_level_values(time), None
        if len(places) != 1:
            raise ValueError(f"{name} must have exactly one column {time!r}")
    elif index.name is None and index.dtype.kind in "iu":
        places = [place for place, dtype in enumerate(frame.dtypes) if dtype.kind in "Mm"] or [
            place
            for place, label in enumerate(labels)
            if isinstance(label, str) and label.lower() in _TIME_NAMES and label not in signals
        ]
        if len(places) > 1:
            raise ValueError(f"{name} has several columns of times; keep one of them")
    if places:
        others = np.arange(len(labels)) != places[0]
        return frame.iloc[:, others], frame.iloc[:, places[0]], None
    if index.nlevels > 1:
        raise ValueError(
            f"{name} has an index of several levels; for a long table, name them with id= and time="
        )
    return (frame, None, index.start) if numbered else (frame, index, None)


def require_time_column(table: Any, schema: Schema, time: Hashable) -> None:
    """Refuse a name that is not there. With hidden presence the other names are private."""
    names = column_names(table, schema.name)
    if any(_is(name, time) for name in names):
        return
    if schema.hidden:
        alike = (str(time).lower(), *_TIME_NAMES)
        names = [name for name in names if isinstance(name, str) and name.strip().lower() in alike]
    found = f"its columns{' with such a name' if schema.hidden else ''} are {abridged(names)}"
    if schema.hidden and not names:
        found = "none has such a name, so see that the file's header and separator were read right"
    raise ValueError(f"{schema.name} must have exactly one column {time!r}; {found}")


def _is(label: Any, name: Hashable) -> bool:
    try:  # A set compares hashes first, since comparing an odd label could raise anything.
        return label in {name, (name, "")}
    except (TypeError, ValueError):
        return False


def matrix(frame: pd.DataFrame, name: str) -> NDArray[Any]:
    """The cells as (columns, rows); as objects unless one NumPy type holds them all exactly."""
    types = set(frame.dtypes.tolist())
    if len(types) == 1 and isinstance(dtype := types.pop(), np.dtype) and dtype.kind in "biuf":
        return frame.to_numpy().T
    columns = [readings_in(column, name) for _, column in frame.items()]
    values = np.empty(frame.shape[::-1], float if all(map(_fits_double, columns)) else object)
    for row, column in zip(values, columns, strict=True):
        row[...] = np.ma.getdata(column)
        if np.ma.is_masked(column):
            row[column.mask] = np.nan  # type: ignore[attr-defined]
    return values


def _fits_double(column: NDArray[Any]) -> bool:
    if column.dtype.kind in "iu":
        plain = np.ma.getdata(column)
        return int(plain.min(initial=0)) > -(2**53) and int(plain.max(initial=0)) < 2**53
    return column.dtype.kind in "bf" and column.itemsize <= 8


def from_wide(
    table: Any, schema: Schema, time: Hashable, may_lack: bool, needs_times: bool = False
) -> Recording:
    """One row a time stamp; one column a participant, a signal, or a pair of the two.

    The participants and the times are in the table's order, and the times are yet to be read. With
    `needs_times`, row numbers will not do.
    """
    frame, times, first_row = split_time(table, schema.name, time, schema.signals, schema.hidden)
    if schema.hidden:
        if time is None and len(frame):
            _require_stated_times(times, schema, needs_times)
        frame = _readable(frame, schema)
    columns, signals = frame.columns, len(schema.signals)
    labels, ids = columns.tolist(), None
    if columns.nlevels == 1 and signals == 1:
        ids = labels = id_list(columns, f"the header of {schema.name}")
    elif columns.nlevels == 1 and schema.size == 1:
        ids, places = [0], match_names(labels, schema.signals, schema.name, may_lack)
    elif columns.nlevels == 2 or (schema.size is None and not labels):
        ids, places = _pairs(columns, schema, may_lack)
    if ids is None:
        raise ValueError(_unpaired(schema))
    _check_count(len(ids), len(frame), schema, may_lack)
    if ids is labels:
        values = matrix(frame, schema.name)
    else:
        there = np.array(places, np.intp) >= 0
        values = matrix(frame.iloc[:, [place for place in places if place >= 0]], schema.name)
        if not there.all():
            given, values = values, np.ma.masked_all((len(places), len(frame)), values.dtype)
            values[there] = given
    return Recording(values.reshape(len(ids), signals, len(frame)), ids, times, None, first_row)


def _require_stated_times(times: Any, schema: Schema, needs_times: bool) -> None:
    """With hidden presence nothing may be guessed, as one participant could change the guess."""
    by_name = isinstance(times, pd.Series) and times.dtype.kind not in "Mm"
    unnamed = isinstance(times, pd.Index) and times.name is None and times.dtype.kind in "iu"
    if by_name or (needs_times and (times is None or unnamed)):
        raise ValueError(
            f"with count=None, {schema.name} must say what its times are: name their column with "
            "time=, or give it an index of dates, or a named index of times as timepts has them"
        )


def _readable(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """With hidden presence, `frame` without the readings of columns that cannot hold any.

    Here a column is a participant, so its type is private and no warning may tell of it. A whole
    file that is written in another way, as with decimal commas, is refused instead.
    """
    garbled = 0
    for place, dtype in enumerate(frame.dtypes.tolist()):
        if dtype.kind in "Mmc":
            frame = frame.copy(deep=False)
            frame.isetitem(place, np.full(len(frame), np.nan))
        elif dtype.kind not in "biuf":
            garbled += any(map(_is_garbled_number, frame.iloc[:, place].tolist()))
    if garbled > max(_GARBLED_SHARE * frame.shape[1], 1):
        raise ValueError(
            f"many columns of {schema.name} hold text with digits that is not a plain number, "
            "such as 0,5; read the file with decimal=',' or thousands=, or convert the columns "
            "with pandas.to_numeric"
        )
    return frame


def _is_garbled_number(cell: Any) -> bool:
    return isinstance(cell, str) and np.isnan(number_in(cell)) and any(map(str.isdigit, cell))


def _pairs(columns: pd.Index, schema: Schema, may_lack: bool) -> tuple[list[Any], list[int]]:
    """The ids, and the column of each of their signals in turn, or -1."""
    labels, names = id_list(columns, f"the header of {schema.name}"), set(schema.signals)
    require_distinct(labels, schema.name, "column")
    # pivot gives (value, id) for a list of one value, and names only the level of the ids.
    pivoted = columns.names[0] is None and columns.names[-1] is not None
    if schema.hidden:  # Who else is there must not decide which level holds the ids.
        turned = pivoted or all(label[0] in names for label in labels)
    else:
        firsts, seconds = ({label[level] for label in labels} for level in (0, 1))
        turned = firsts <= names and not seconds <= names
        turned = turned or (len(names) == 1 and len(firsts) == 1 < len(labels))
    if turned:
        labels = [label[::-1] for label in labels]
    given = list(dict.fromkeys(participant_key(signal) for _, signal in labels))
    if len(names) > 1 or len(given) > 1:
        if not set(given) <= names or len(names) < len(schema.signals):
            raise ValueError(_unpaired(schema))
        given = list(schema.signals)
    ids = {participant_key(id): id for id, _ in labels}
    columns = {tuple(map(participant_key, label)): place for place, label in enumerate(labels)}
    places = [columns.get((key, signal), -1) for key in ids for signal in given]
    if -1 in places and not (may_lack or schema.size is None):
        raise ValueError(_unpaired(schema))
    return list(ids.values()), places


def _unpaired(schema: Schema) -> str:
    return (
        f"{schema.name} must have one column for each participant and signal; label them with a "
        f"MultiIndex of (participant, signal), where the signals are {list(schema.signals)}, or "
        "give a long table. With one signal, table.droplevel(..., axis=1) leaves just the ids"
    )


def _check_count(found: int, rows: int, schema: Schema, may_lack: bool) -> None:
    if schema.size in (None, found) or ((may_lack or schema.hidden) and found < (schema.size or 0)):
        return
    cure = "it looks transposed, so pass table.T" if rows == schema.size else (
        "name a column of times with time=, or the columns of a long table with id=, time=, value="
    )  # fmt: skip
    raise ValueError(
        f"{schema.name} has {found} participants as columns, but the query has "
        f"count={schema.size}; {cure}"
    )


def from_xarray(
    data: Any, schema: Schema, id: Hashable, time: Hashable, value: Any, may_lack: bool
) -> Recording:
    """As `from_wide`. The variables of a Dataset are signals."""
    if hasattr(data, "data_vars"):
        names = list(data.data_vars) if value is None else value
        names = list(names) if isinstance(names, list | tuple) else [names]
        if not set(names) <= set(data.data_vars) or len(set(names)) < len(names):
            raise ValueError(
                f"value must name variables of {schema.name}, each once; got {value!r}"
            )
        names = [names[place] for place in match_names(names, schema.signals, "value")]
        data = data[names].to_dataarray("signal").drop_vars("signal")
    check_type(data, schema)
    id, signal, time = _dimensions(data, schema, id, time)
    labels = [data.indexes.get(axis) for axis in (id, signal, time)]
    values = data.transpose(*(axis for axis in (id, signal, time) if axis is not None)).data
    values = values[tuple(None if axis is None else slice(None) for axis in (id, signal, time))]
    if labels[1] is not None:
        values = values[:, match_names(labels[1].tolist(), schema.signals, schema.name)]
    size, signals, _ = values.shape
    if schema.hidden and signals != 1:
        raise ValueError(f"{schema.name} must have one signal; select one along {signal!r}")
    lacks = schema.size is not None and size < schema.size and may_lack and labels[0] is not None
    if signals != len(schema.signals) or not (lacks or schema.size in (None, size)):
        raise ValueError(
            f"{schema.name} has {size} participants with {signals} signals in its dimensions "
            f"{dict(data.sizes)}, but the query has count={schema.size} and {len(schema.signals)}"
        )
    with reading_rows(schema.hidden):
        ids = None if labels[0] is None else id_list(labels[0], f"{id!r} of {schema.name}")
    return Recording(values, ids, labels[2])


def _dimensions(data: Any, schema: Schema, id: Hashable, time: Hashable) -> tuple[Any, Any, Any]:
    """The dimensions of participants, signals and time; None for one that is left out.

    They are found by their names, or by sizes that the query fixes. Any doubt is refused.
    """
    dims = list(data.dims)
    # With neither names nor coordinates, this is a plain array.
    plain = dims == [f"dim_{axis}" for axis in range(len(dims))] and not data.indexes
    for argument, given in (("id", id), ("time", time)):
        if given is not None and (given not in dims or id == time):
            raise ValueError(f"{argument} must name its own dimension of {schema.name}, in {dims}")
    free = [dim for dim in dims if dim not in (id, time)]
    if time is None:
        found = [dim for dim in free if data[dim].dtype.kind in "Mm"] or [
            dim for dim in free if str(dim).lower() in _TIME_DIMENSIONS
        ]
        if not found and plain:
            found = free[-1:]
        elif not found and len(free) == 1 and (id is not None or schema.size == 1):
            found = free
        elif not found and schema.size in [data.sizes[dim] for dim in dims]:
            found = [dim for dim in free if data.sizes[dim] != schema.size]
            if len(found) > 1:
                found = [dim for dim in found if data.sizes[dim] != len(schema.signals)]
        if len(found) != 1:
            raise ValueError(
                f"{schema.name} has the dimensions {dims}; say which of them is time with time=, "
                "or which holds the participants with id="
            )
        free.remove(time := found[0])
    named = [
        dim
        for dim in free
        if str(dim).lower() in _SIGNAL_DIMENSIONS
        or (dim in data.indexes and set(data.indexes[dim]) == set(schema.signals))
    ]
    signal = named[0] if named else None
    if signal is None and free and (len(schema.signals) > 1 or len(free) > (id is None)):
        fitting = [dim for dim in free if data.sizes[dim] == len(schema.signals)]
        doubtful = len(fitting) > 1 and len(schema.signals) > 1
        if not plain and (doubtful or (schema.hidden and id is None)):
            raise ValueError(
                f"{schema.name} has the dimensions {dims}; say which of them holds the "
                "participants with id="
            )
        signal = fitting[-1] if fitting and (fitting[-1] == free[-1] or not schema.hidden) else None
    free = [dim for dim in free if dim != signal]
    if len(free) > (id is None):
        raise ValueError(
            f"{schema.name} has the dimensions {dims}, but needs one each for participants, "
            "signals and time; stack or select the others"
        )
    return (free[0] if free else id), signal, time
