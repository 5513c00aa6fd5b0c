"""From the arguments of a stream's call to checked recordings, time stamps and known inputs."""

from collections.abc import Hashable, Mapping, Sequence, Set
from typing import Any, NamedTuple, Protocol, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..core.blocks import Block
from ..core.checks import Array
from .arrays import Recording, Schema, as_array, by_label, check_type, is_one_step
from .blocks import RecordedBlock, step_block
from .forms import is_table, is_xarray
from .groups import is_series, read_groups
from .inputs import read_inputs
from .labels import id_list, keys_of, match_names, require_distinct
from .notices import reading_rows
from .position import Position, follow, on_its_calendar, require_cover, require_even
from .readings import Request, common_stamps, per_query, read_recording
from .stamps import seconds
from .timepts import Bins, read_timepts

__all__ = ["Call", "Data", "Inputs", "Position", "Reader"]

_NO_INPUTS = np.zeros((0, 1))


class Table(Protocol):
    """A table of pandas, polars, pyarrow or Dask, eager or lazy."""

    @property
    def columns(self) -> Any: ...


class ArrowDataset(Protocol):
    def to_batches(self) -> Any: ...


class Simulated(Protocol):
    """A `control.TimeResponseData`, which as an untyped class would let anything pass."""

    @property
    def outputs(self) -> Any: ...


Readings: TypeAlias = ArrayLike | Table | ArrowDataset | Simulated | Sequence[Simulated]
Data: TypeAlias = Readings | Sequence[Readings]
Inputs: TypeAlias = ArrayLike | Table | Mapping[str, ArrayLike]


class Call(NamedTuple):
    """What one call of a stream gave: a block for each query, over `steps` steps.

    `single` says that a lone step was given, without an axis for time. `first_row` is set where a
    table had row numbers, and `bins` where there were timepts.
    """

    blocks: list[Block]
    steps: int
    stamps: Any
    inputs: Array
    single: bool = False
    first_row: int | None = None
    bins: Bins | None = None


class Reader:
    """Reads the data of `schemas`. With `may_lack`, readings that are not there are gaps."""

    def __init__(
        self,
        schemas: Sequence[Schema],
        listed: bool,
        dt: float | bool,
        inputs: tuple[str, ...] = (),
        may_lack: bool = False,
    ) -> None:
        self.schemas, self.listed, self.dt = schemas, listed, dt
        self.inputs, self.may_lack = inputs, may_lack
        # The shapes of an array that is plainly one step of a fixed count, and of its block.
        size, signals = schemas[0].size, len(schemas[0].signals)
        self._plain_shapes: dict[tuple[int, ...], tuple[int, int, int]] = {}
        if len(schemas) == 1 and size is not None and schemas[0].groups is None:
            shapes = [(size, signals), (size,)] if signals == 1 else [(size, signals)]
            self._plain_shapes = dict.fromkeys(shapes, (size, signals, 1))

    def step(self, readings: Any, inputs: Any = None, ids: Any = None, group: Any = None) -> Call:
        """The arguments of `Stream.step`."""
        if type(readings) is np.ndarray and ids is group is None:
            # A live stream spends its time here.
            shape = self._plain_shapes.get(readings.shape)
            if shape and readings.dtype.kind == "f":
                block = step_block(readings.reshape(shape), self.schemas[0])
                return Call([block], 1, None, self.step_inputs(inputs), True)
        entries = per_query(readings, self.schemas, self.listed)
        recordings, single = [], True
        for entry, schema, names, groups in zip(
            entries, self.schemas, self._each(ids, "ids"), self._groups(group), strict=True
        ):
            recording = _one_step(entry, schema, names is not None, self.may_lack)
            if recording is None:
                recording = read_recording(
                    entry,
                    schema,
                    Request(self.dt, self.may_lack, group=groups if names is None else None),
                )
                # Groups go with the table's own columns, unless they may refer to ids.
                single, groups = False, None if names is None else groups
            if names is not None or groups is not None:
                with reading_rows(schema.hidden):
                    recording = _with_labels(recording, entry, names, groups, schema)
            recordings.append(recording)
        return self._call(recordings, inputs, single)

    def release(
        self,
        data: Any,
        inputs: Any = None,
        *,
        id: Hashable = None,
        time: Hashable = None,
        value: Any = None,
        timepts: Any = None,
        group: Any = None,
        position: Position = None,
    ) -> Call:
        """The arguments of `Stream.release`, for a stream that is at `position`."""
        columns: dict[str, Any] = {"id": id, "time": time, "value": value, "group": group}
        requests = self.requests(data, timepts=timepts, position=position, **columns)
        recordings, bins = [read_recording(*each) for each in requests], requests[0][2].bins
        call = self._call(recordings, inputs, False, time)
        if call.stamps is None:
            return call
        return call._replace(stamps=on_its_calendar(position, self.dt, call.stamps), bins=bins)

    def requests(
        self, data: Any, *, timepts: Any, group: Any, position: Position = None, **columns: Any
    ) -> list[tuple[Any, Schema, Request]]:
        """Each query's data, and how to read it. No step takes rows from before `position`."""
        bins = None if timepts is None else read_timepts(timepts, self.dt, position)
        request = Request(self.dt, self.may_lack, bins=bins, **columns)
        entries = per_query(data, self.schemas, self.listed)
        return [
            (entry, schema, request if own is None else request._replace(group=own))
            for entry, schema, own in zip(entries, self.schemas, self._groups(group), strict=True)
        ]

    def step_inputs(self, inputs: Any) -> Array:
        """One step's known inputs, as (inputs, 1)."""
        return (
            read_inputs(inputs, self.inputs, 1) if self.inputs or inputs is not None else _NO_INPUTS
        )

    def follow(self, position: Position, done: int, call: Call) -> Position:
        """The position after `call`, which must follow on from `done` steps and `position`."""
        if call.stamps is None and call.first_row is None:
            return position
        bins, schema = call.bins, self.schemas[0]
        extent = None if bins is None else (float(seconds(bins.edges[:1])[0]), bins.end)
        before = position
        position = follow(position, done, self.dt, call.stamps, call.first_row, extent)
        if bins is not None and schema.hidden and (wall_end := bins.wall_end) is not None:
            bins.require_up_to_date(position.get("wall_end"))
            position["wall_end"] = max(wall_end, position.get("wall_end", wall_end))
        if call.stamps is not None and any(each.unbroken for each in self.schemas):
            position = require_even(before, position, done, self.dt, call.stamps)
        if schema.span is None or schema.window is None or call.stamps is None:
            return position
        times, lasting = (call.stamps, False) if bins is None else (bins.edges[:-1], True)
        return require_cover(position, done, self.dt, times, lasting, schema.window, schema.span)

    def _each(self, given: Any, name: str) -> Sequence[Any]:
        """A list that goes with the rows, for each query."""
        if given is None:
            return [None] * len(self.schemas)
        nested = isinstance(given, list | tuple) and len(given) == len(self.schemas)
        nested = nested and all(each is None or np.iterable(each) for each in given)
        if self.listed and nested and not any(isinstance(each, str) for each in given):
            return given
        if len(self.schemas) == 1:
            return [given]
        raise ValueError(f"{name} must hold one list for each of the {len(self.schemas)} queries")

    def _groups(self, group: Any) -> Sequence[Any]:
        if group is not None and all(schema.groups is None for schema in self.schemas):
            raise ValueError("group= is for a query with groups; list their names in groups=")
        shared = not isinstance(group, list | tuple | np.ndarray)
        given = [group] * len(self.schemas) if shared else self._each(group, "group")
        for schema, each in zip(self.schemas, given, strict=True):
            if schema.groups is not None and each is None:
                raise ValueError(
                    f"the query has groups; pass group= to say who in {schema.name} is in which"
                )
        return [
            None if schema.groups is None else each
            for schema, each in zip(self.schemas, given, strict=True)
        ]

    def _call(
        self, recordings: list[Recording], inputs: Any, single: bool, time: Any = None
    ) -> Call:
        stamps, steps = common_stamps(recordings, self.schemas), recordings[0].steps
        if stamps is not None:  # They are published, and may be a view of the user's raw matrix.
            stamps = stamps.copy() if isinstance(stamps, np.ndarray) else stamps.copy(deep=True)
        # Real time stamps say more than row numbers.
        rows = [recording.first_row for recording in recordings if recording.first_row is not None]
        dated = any(
            recording.stamps is not None and not recording.first_row for recording in recordings
        )
        first_row = max(rows) if rows and not dated else None
        known = read_inputs(inputs, self.inputs, steps, stamps, first_row, time)
        blocks: list[Block] = list(map(RecordedBlock, recordings, self.schemas))
        return Call(blocks, steps, stamps, known, single, first_row)


def _one_step(entry: Any, schema: Schema, named: bool, may_lack: bool) -> Recording | None:
    """`entry` as one step, or None if it is a block of steps."""
    signals, labels = len(schema.signals), None
    if type(entry) is not np.ndarray:
        if isinstance(entry, str | bytes | Mapping | Set):
            raise TypeError(
                f"{schema.name} must be an array or a list, got {type(entry).__name__}; name the "
                "participants with ids="
            )
        if is_xarray(entry):
            timed = any(dim == "time" or entry[dim].dtype.kind in "Mm" for dim in entry.dims)
            if timed or hasattr(entry, "data_vars") or entry.ndim > 2:
                return None
            if entry.ndim == 2:
                if "signal" not in entry.dims and (
                    schema.hidden or not is_one_step(entry.shape, schema)
                ):
                    return None
                from .wide import from_xarray

                return from_xarray(entry.expand_dims("time"), schema, None, "time", None, False)
            entry = entry.to_pandas() if entry.indexes else entry.to_numpy()
        if isinstance(entry, ct.TimeResponseData):
            return None
        if is_table(entry):
            from .frames import to_pandas
            from .wide import matrix

            one_column = not hasattr(type(entry), "columns") and hasattr(entry, "to_frame")
            if not (one_column or named):
                return None
            frame = to_pandas(entry, schema.name)
            if one_column:
                labels = entry.index if is_series(entry) else None
                entry = matrix(frame, schema.name)[0]
            else:  # A row for each of the ids.
                places = match_names(frame.columns.tolist(), schema.signals, schema.name)
                entry = matrix(frame.iloc[:, places], schema.name).T
        entry = as_array(entry, schema.name, schema.hidden)
    if labels is not None and schema.size == 1 < signals and may_lack and len(labels) < signals:
        places = match_names(labels.tolist(), schema.signals, schema.name, may_lack)
        entry, labels = np.ma.MaskedArray(entry[places], np.less(places, 0)), None
    if not is_one_step(entry.shape, schema):
        if entry.ndim < 2 and (schema.size or 1) * signals > 1:
            count = "any number of" if schema.size is None else f"count={schema.size}"
            raise ValueError(
                f"{schema.name} has shape {entry.shape}, but one step must hold the readings of "
                f"{count} participants, with {signals} for each"
            )
        return None
    check_type(entry, schema)
    recording = Recording(entry.reshape(entry.size // signals, signals, 1))
    if labels is not None and signals > 1:
        return Recording(by_label(recording.values, labels, schema))
    by_label_only = schema.size is None or schema.groups is not None
    # Where each has a state of their own, labels say whose it is. Row numbers are no labels.
    owns_state = schema.keeps_states and type(labels).__name__ != "RangeIndex"
    if labels is not None and not named and (by_label_only or owns_state):
        with reading_rows(schema.hidden):
            return _named(recording, labels, schema)
    return recording


def _with_labels(
    recording: Recording, entry: Any, ids: Any, group: Any, schema: Schema
) -> Recording:
    """`recording`, which was made of `entry`, with the arguments `ids` and `group`."""
    if ids is not None:
        recording = _named(recording, ids, schema)
    if group is None:
        return recording
    beside = next((each.index for each in (ids, entry) if is_series(each)), None)
    groups = read_groups(group, recording.ids, recording.values.shape, schema, beside)
    return recording._replace(groups=groups)


def _named(recording: Recording, ids: Any, schema: Schema) -> Recording:
    names = id_list(ids, "ids")
    if recording.ids is not None:
        raise ValueError(f"{schema.name} has labels of its own; leave out ids=")
    if len(names) != recording.values.shape[0]:
        raise ValueError(
            f"ids names {len(names)} participants, but {schema.name} has the readings of "
            f"{recording.values.shape[0]}; give one id for each row"
        )
    if None in (keys := set(keys_of(names))):
        raise ValueError("ids holds None or NaN; give each participant an id")
    if len(keys) < len(names):
        require_distinct(names, "ids", "id")
    return recording._replace(ids=names)
