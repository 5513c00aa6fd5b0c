"""Long tables, which have a row for each reading."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.blocks import INFINITE, UNGROUPED, Fault, first_fault
from .arrays import Recording, Schema, as_floats, usable_floats
from .calendars import Grid, grid_of
from .cells import DATE_FORMS
from .forms import is_table
from .frames import column_names, distinct, is_text, readings_in, series_name, to_pandas
from .groups import UNLISTED, group_codes, is_mapping, is_series, mapped_groups, require_no_column
from .labels import abridged, id_list, keys_of, match_names
from .notices import reading_rows, warn
from .rows import Rows, as_recording
from .stamps import as_stamps
from .timepts import Bins

_CHECK = "mechanism.check counts such rows. Convert the column first:"


class Layout(NamedTuple):
    """Which columns hold what. `group` is a column, or a dict or series that maps ids to names."""

    schema: Schema
    id: Hashable
    time: Hashable
    values: tuple[Hashable, ...]
    group: Any

    @property
    def columns(self) -> list[Hashable]:
        group = None if _maps_ids(self.group) else self.group
        named = (self.id, self.time, *self.values, group)
        return list(dict.fromkeys(each for each in named if each is not None))

    @property
    def time_name(self) -> str:
        return f"column {self.time!r} of {self.schema.name}"

    def column(self, frame: pd.DataFrame, name: Hashable) -> pd.Series:
        return frame.iloc[:, self.columns.index(name)]

    def check_types(self, frame: pd.DataFrame, table: Any, bins: Bins | None) -> None:
        """Refuse or warn by the columns' declared types, which are public."""
        schema = self.schema
        for name in self.values:
            readings_in(column := self.column(frame, name).iloc[:0], schema.name)
            if schema.hidden and bins is not None and is_text(column, table):
                warn(
                    f"column {name!r} of {schema.name} is text or objects, and a cell that is not "
                    f"a plain number, such as 0,5, is dropped. {_CHECK} data[{name!r}] "
                    f"= pandas.to_numeric(data[{name!r}]), or read the file with decimal=','"
                )
        if schema.hidden and bins is not None:
            check_times(self.column(frame, self.time), table, bins, self.time_name)

    def distinct_times(self, frame: pd.DataFrame) -> tuple[NDArray[Any], Any]:
        """Stamps, and each row's place among them."""
        codes, labels = distinct(self.column(frame, self.time))
        return codes, as_stamps(labels, self.time_name, codes)

    def binned(self, frame: pd.DataFrame, bins: Bins) -> Rows:
        schema, times = self.schema, self.column(frame, self.time)
        if not schema.timed:
            return self.rows(frame, bins.stamps, *bins.locate(times, schema.hidden, self.time_name))
        step, ticks, offsets = bins.locate_within(times, self.time_name)
        rows, columns = self.all_rows(frame, step, ticks)
        return with_values(rows._replace(offsets=offsets), columns, schema, bins.stamps)

    def untimed(self, frame: pd.DataFrame) -> Rows:
        return self.rows(frame, None, np.zeros(len(frame), np.int8), None)

    def rows(
        self, frame: pd.DataFrame, stamps: Any, step: NDArray[Any], ticks: NDArray[Any] | None
    ) -> Rows:
        """The rows of `frame`, which has `columns`, given each one's step; negative for none."""
        return with_values(*self.all_rows(frame, step, ticks), self.schema, stamps)

    def all_rows(
        self, frame: pd.DataFrame, step: NDArray[Any], ticks: NDArray[Any] | None
    ) -> tuple[Rows, list[NDArray[Any]]]:
        """The rows before any is dropped, and a column of readings for each signal."""
        schema = self.schema
        ids, who = participants(self.column(frame, self.id), f"column {self.id!r} of {schema.name}")
        if not schema.hidden and who.min(initial=0) < 0:
            raise ValueError(
                f"{schema.name} has no {self.id!r} in row {int(who.argmin())}; fill it in "
                "(pandas reads the text NA as missing unless keep_default_na=False)"
            )
        group = None
        if _maps_ids(self.group):
            group = np.append(mapped_groups(self.group, ids, schema), UNLISTED)[who]
        elif self.group is not None:
            codes, names = distinct(self.column(frame, self.group))
            group = group_codes([*names.tolist(), None], schema)[codes]
        columns = [readings_in(self.column(frame, name), schema.name) for name in self.values]
        rows = Rows(ids, who, step, np.empty((len(who), 0)), group, ticks)
        return rows, columns or [np.ones(len(who))]


def _maps_ids(group: Any) -> bool:
    return is_mapping(group) or is_series(group)


def layout_of(table: Any, schema: Schema, id: Any, time: Any, value: Any, group: Any) -> Layout:
    names = column_names(table, schema.name)
    if value is None and getattr(table, "ndim", 2) == 1:
        value = series_name(table)
    elif value is None and not schema.valueless:
        if not all(signal in names for signal in schema.signals):
            raise ValueError(
                f"value must name the column of {schema.name} that holds the readings; "
                f"its columns are {abridged(names)}"
            )
        value = list(schema.signals)
    values = [] if value is None else [value]
    if isinstance(value, list | pd.Index) or (isinstance(value, tuple) and value not in names):
        values = list(value)
    if value is not None and len(values) != len(schema.signals):
        raise ValueError(
            f"value must list one column for each of the signals {list(schema.signals)}, "
            f"got {value!r}"
        )
    if not all(isinstance(each, Hashable) for each in (id, time, *values)) or not (
        _maps_ids(group) or (isinstance(group, Hashable) and not is_table(group))
    ):
        raise TypeError(f"id, time, value and group must be names of columns of {schema.name}")
    if values:
        values = [values[place] for place in match_names(values, schema.signals, "value")]
    if len(set(values)) < len(values):
        raise ValueError(f"value names a column twice, in {values}; each signal needs its own")
    layout = Layout(schema, id, time, tuple(values), group)
    for column in layout.columns:
        if names.count(column) != 1:
            raise ValueError(
                f"{schema.name} must have exactly one column {column!r}; its columns are "
                f"{abridged(names)}"
            )
    return layout


def check_times(column: Any, table: Any, bins: Bins, name: str) -> None:
    """With hidden presence a row whose time cannot be read is dropped, so warn of that risk."""
    bins.require_sort(column, True, name)
    kind, label = bins.edges.dtype.kind, getattr(column, "name", None)
    own = "data.index" if isinstance(column, pd.Index) else f"data[{label!r}]"
    if kind == "M" and is_text(column, table):
        shift = " A date with an offset is moved to UTC, as timepts has no time zone."
        warn(
            f"{name} is text or objects, and a row is dropped unless it has a date, or text like "
            f"{DATE_FORMS}.{shift if bins.edges.tz is None else ''} {_CHECK} {own} = "
            f"pandas.to_datetime({own}, format=...)"
        )
    elif is_text(column, table):
        convert = "to_timedelta" if kind == "m" else "to_numeric"
        warn(
            f"{name} is text or objects, and a row whose time cannot be read is dropped. {_CHECK} "
            f"{own} = pandas.{convert}({own})"
        )
    elif kind == "M" and column.dtype.kind == "f":
        warn(
            f"{name} holds numbers, which are taken as seconds since 1970. If they are not, "
            f"convert them: {own} = pandas.to_datetime({own}, unit=..., origin=...)"
        )


def participants(column: Any, name: str) -> tuple[list[Any], NDArray[Any]]:
    """The ids in the order of their keys, and each row's place among them, or -1 for a null."""
    if isinstance(column, list):
        column = pd.Series(column, dtype=object)
    codes, labels = distinct(column)
    found = id_list(labels, name)
    keys = keys_of(found)
    ids = {key: id for key, id in zip(keys, found, strict=True) if key is not None}
    places = {key: place for place, key in enumerate(sorted(ids))}
    moved = np.array([places.get(key, -1) for key in (*keys, None)], np.int32)
    return [ids[key] for key in places], moved[codes]


def with_values(rows: Rows, columns: list[NDArray[Any]], schema: Schema, stamps: Any) -> Rows:
    """Give `rows` a column of readings for each signal, and drop or refuse what is unusable."""
    chosen = rows.ticks is not None or schema.hidden
    if chosen and not (inside := (rows.step >= 0) & (rows.who >= 0)).all():
        rows, columns = rows.take(inside), [column[inside] for column in columns]

    def refuse(fault: Fault, signal: int) -> ValueError:
        row = fault.participant
        placed = fault._replace(id=rows.ids[rows.who[row]], signal=signal, step=int(rows.step[row]))
        return placed.error(schema.name, schema.signals, stamps)

    signals = []
    for signal, column in enumerate(columns):
        floats: Any = column[:, None, None]
        if schema.hidden:
            floats = usable_floats(floats)
        elif type(floats) is not np.ndarray or floats.dtype != np.dtype(float):
            floats = as_floats(floats)
        if isinstance(floats, Fault):
            raise refuse(floats, signal)
        if (infinite := np.isinf(floats)).any():
            raise refuse(first_fault(INFINITE, infinite), signal)
        signals.append(floats[:, 0])
    rows = rows._replace(values=signals[0] if len(signals) == 1 else np.hstack(signals))
    if not chosen and rows.group is None:
        return rows
    kept = ~np.isnan(rows.values).all(axis=1)
    if rows.group is not None:
        if not schema.hidden and (ungrouped := kept & (rows.group < 0)).any():
            raise refuse(first_fault(UNGROUPED, ungrouped[:, None, None], private=True), 0)
        kept &= rows.group >= 0
    return rows.only(np.asarray(kept)) if chosen else rows


def grid_for(stamps: Any, schema: Schema, dt: float | bool, may_lack: bool) -> tuple[Any, Grid]:
    """The sorted stamps that occur in a table, and their steps."""
    if not len(stamps):
        raise ValueError(f"{schema.name} is empty: it has no time steps; name them in timepts=")
    known = pd.Index(stamps).unique().sort_values()
    sorted_stamps = known.to_numpy() if isinstance(stamps, np.ndarray) else known
    return known, grid_of(sorted_stamps, dt, schema.name, may_lack or schema.size is None)


def from_long(
    table: Any, layout: Layout, dt: float | bool, bins: Bins | None, may_lack: bool
) -> Recording:
    schema = layout.schema
    with reading_rows(schema.hidden):
        frame = to_pandas(table, schema.name, layout.columns)
        if is_series(layout.group):
            ids = layout.column(frame, layout.id)
            require_no_column(layout.group, ids, getattr(table, "index", None), schema)
    layout.check_types(frame, table, bins)
    if bins is not None:
        with reading_rows(schema.hidden):
            return as_recording(layout.binned(frame, bins), schema, bins.stamps, may_lack)
    codes, stamps = layout.distinct_times(frame)
    known, grid = grid_for(stamps, schema, dt, may_lack)
    step = grid.places[known.get_indexer(stamps)].astype(np.int32)[codes]
    return as_recording(layout.rows(frame, grid.stamps, step, None), schema, grid.stamps, may_lack)
