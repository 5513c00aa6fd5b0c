"""From one query's data, in any form, to a recording whose steps are in order."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array, finite_array
from .arrays import Recording, Schema, as_array, by_label, is_lazy, with_time_axis
from .calendars import grid_of
from .forms import is_table, is_xarray
from .groups import is_series, read_groups
from .labels import require_distinct
from .notices import reading_rows
from .rows import Rows, absent_ids, as_recording
from .stamps import as_stamps, seconds
from .timepts import Bins


class Request(NamedTuple):
    """How one query's data is to be read. With `may_lack`, readings that are not there are gaps."""

    dt: float | bool
    may_lack: bool = False
    id: Hashable = None
    time: Hashable = None
    value: Any = None
    bins: Bins | None = None
    group: Any = None


def per_query(data: Any, schemas: Sequence[Schema], listed: bool) -> Sequence[Any]:
    """One entry of `data` for each query. `listed` says that the user gave a list of queries."""
    is_list = isinstance(data, list | tuple)
    if len(schemas) == 1:
        # For a single participant, [readings] and readings are the same array.
        wrapped = is_list and len(data) == 1 and (listed or (schemas[0].size or 0) > 1)
        return data if wrapped else [data]
    if is_list or ((isinstance(data, np.ndarray) or is_lazy(data)) and data.ndim):
        if len(data) == len(schemas):
            return data
        found = f"{len(data)} entries"
    else:
        found = f"a {type(data).__name__}"
    raise ValueError(
        f"data must be a list with one entry for each of the {len(schemas)} queries, got {found}"
    )


def read_recording(data: Any, schema: Schema, request: Request) -> Recording:
    dt, may_lack, id, time, value, bins, group = request
    if type(data) is np.ndarray and data.size and id is time is value is bins is group is None:
        return Recording(with_time_axis(data, schema))  # A thousand queries spend their time here.
    tabular = is_table(data)
    if tabular and schema.hidden and bins is None:
        raise ValueError(
            f"{schema.name} is a table, and with count=None even its first and last time are "
            "private; pass timepts=, the public times of the steps to release"
        )
    if tabular and id is not None and time is not None:
        return _from_long(data, schema, request)
    recording = as_given(data, schema, request)
    if bins is None:
        return _padded(_on_grid(recording, schema, dt, may_lack), schema)
    if recording.stamps is None:
        if recording.steps != len(bins.stamps):
            raise ValueError(
                f"{schema.name} has {recording.steps} steps and no time stamps, but timepts has "
                f"{len(bins.stamps)} times; give one for each step"
            )
        return _padded(recording._replace(stamps=bins.stamps), schema)
    from .long import check_times, with_values

    if schema.hidden and not isinstance(recording.stamps, np.ndarray):
        # A column that was taken for the times by its type alone could be a participant's.
        with reading_rows(time is None and is_series(recording.stamps)):
            check_times(recording.stamps, data, bins, _name_of_times(recording, schema))
    with reading_rows(schema.hidden):
        rows = with_values(*rows_of(recording, schema, bins), schema, bins.stamps)
        return as_recording(rows, schema, bins.stamps, may_lack)


def as_given(data: Any, schema: Schema, request: Request) -> Recording:
    """Any data but a long table, with its groups, and with its times as they came."""
    dt, may_lack, id, time, value, bins, group = request
    if is_xarray(data):
        from .wide import from_xarray

        recording = from_xarray(data, schema, id, time, value, may_lack)
    elif id is not None or value is not None or (time is not None and not is_table(data)):
        raise ValueError(
            "id, time and value go together, and name columns of a long table, such as a DataFrame"
        )
    elif is_table(data):
        from .wide import from_wide, require_time_column

        by_rows = dt == 1 and bins is not None and isinstance(bins.stamps, np.ndarray)
        with reading_rows(schema.hidden):  # Here even the columns are participants.
            if time is not None:
                require_time_column(data, schema, time)
            recording = from_wide(data, schema, time, may_lack, schema.hidden and not by_rows)
        if schema.hidden and recording.first_row is not None:
            # How many rows there are is private, so it cannot be compared with timepts.
            rows = recording.first_row + np.arange(recording.steps, dtype=float)
            recording = recording._replace(stamps=rows, first_row=None)
    else:
        recording = from_array(data, schema)
    with reading_rows(schema.hidden):
        if recording.ids is not None:
            require_distinct(recording.ids, schema.name, "column")
        if group is None:
            return recording
        groups = read_groups(group, recording.ids, recording.values.shape, schema)
        return recording._replace(groups=groups)


def _from_long(table: Any, schema: Schema, request: Request) -> Recording:
    from .deferred import from_deferred
    from .frames import is_deferred
    from .long import from_long, layout_of

    layout = layout_of(table, schema, request.id, request.time, request.value, request.group)
    read = from_deferred if is_deferred(table) else from_long
    return read(table, layout, request.dt, request.bins, request.may_lack)


def from_array(data: Any, schema: Schema) -> Recording:
    """An array, nested lists or responses."""
    listed = isinstance(data, list | tuple) and len(data) > 0
    if isinstance(data, ct.TimeResponseData):
        values, times = _outputs(data, schema), data.t
    elif listed and isinstance(data[0], ct.TimeResponseData):
        with reading_rows(schema.hidden):
            values, times = _from_responses(data, schema), data[0].t
    elif listed and any(is_table(each) or is_xarray(each) for each in data):
        raise TypeError(
            f"{schema.name} is a list of tables or series; join them into one table with "
            "pandas.concat(..., axis=1), so that their time stamps line up"
        )
    elif isinstance(data, str | bytes | dict | None):
        raise TypeError(
            f"{schema.name} must be an array, a table or a response, got {type(data).__name__}"
        )
    else:
        values, times = as_array(data, schema.name, schema.hidden), None
    return Recording(with_time_axis(values, schema), None, times)


def _outputs(response: ct.TimeResponseData, schema: Schema) -> Any:
    """Several traces are several participants."""
    values = response.y.swapaxes(0, 1) if response.y.ndim == 3 else response.y
    return by_label(values, response.output_labels, schema)


def _from_responses(responses: Sequence[Any], schema: Schema) -> Any:
    for index, response in enumerate(responses):
        is_response = isinstance(response, ct.TimeResponseData)
        if not (is_response and np.array_equal(response.t, responses[0].t)):
            raise ValueError(
                f"{schema.name}: participant {index} is not a response with the time points of "
                "participant 0; give all the same ones"
            )
    outputs = [_outputs(response, schema) for response in responses]
    outputs = [each[0] if each.ndim == 3 and len(each) == 1 else each for each in outputs]
    return as_array(outputs, schema.name, schema.hidden)


def _name_of_times(recording: Recording, schema: Schema) -> str:
    times = recording.stamps
    return f"{f'column {times.name!r}' if is_series(times) else 'the index'} of {schema.name}"


def _on_grid(recording: Recording, schema: Schema, dt: float | bool, may_lack: bool) -> Recording:
    """Put the steps in order, with gaps for those at which no one reported."""
    if not recording.steps:
        raise ValueError(f"{schema.name} is empty: it has no time steps")
    if recording.stamps is None:
        if recording.first_row and dt == 1:
            return recording._replace(stamps=recording.first_row + np.arange(recording.steps))
        return recording
    stamps = as_stamps(recording.stamps, _name_of_times(recording, schema))
    order = np.argsort(stamps, kind="stable")
    in_order = bool((np.diff(order) == 1).all())
    grid = grid_of(
        stamps if in_order else stamps[order], dt, schema.name, may_lack or schema.size is None
    )
    if in_order and len(grid.stamps) == recording.steps:
        return recording._replace(stamps=stamps)
    sources = np.full(len(grid.stamps), -1)
    sources[grid.places] = order
    groups = recording.groups
    if groups is not None and groups.shape[1] > 1:
        groups = groups[:, sources]
    return recording._replace(
        values=_picked(recording.values, sources, axis=2), stamps=grid.stamps, groups=groups
    )


def _padded(recording: Recording, schema: Schema) -> Recording:
    """Add gaps for the participants of a fixed count who have no column."""
    found = recording.values.shape[0]
    if schema.size is None or found == schema.size:
        return recording
    sources = np.append(np.arange(found), np.full(schema.size - found, -1))
    groups = recording.groups
    if groups is not None:
        groups = np.vstack([groups, np.full((schema.size - found, groups.shape[1]), -1)])
    ids = [*(recording.ids or ()), *absent_ids(found, schema.size)]
    return recording._replace(
        values=_picked(recording.values, sources, axis=0), ids=ids, groups=groups
    )


def _picked(values: Any, sources: NDArray[np.intp], axis: int) -> Any:
    """`values` at `sources` along `axis`, masked where the source is -1."""
    if sources.min() < 0:
        module = sys.modules["dask.array"] if is_lazy(values) else np
        gap = np.ma.MaskedArray(np.zeros((), values.dtype), True)
        gaps = np.ma.resize(gap, (*values.shape[:axis], 1, *values.shape[axis + 1 :]))
        values = (module if is_lazy(values) else np.ma).concatenate([values, gaps], axis=axis)
    return values[(*[slice(None)] * axis, sources)]


def rows_of(
    recording: Recording, schema: Schema, bins: Bins, outside: bool = False
) -> tuple[Rows, list[NDArray[Any]]]:
    """A row for each participant and time, and a column of readings for each signal.

    Times that are in no step of `bins` are left out, unless `outside` asks for them.
    """
    name, offsets = _name_of_times(recording, schema), None
    if schema.timed:
        step, ticks, offsets = bins.locate_within(recording.stamps, name)
    else:
        step, ticks = bins.locate(recording.stamps, schema.hidden, name)
    inside, size = np.flatnonzero((step >= 0) | outside), recording.values.shape[0]
    values, groups = recording.values[:, :, inside], recording.groups
    values = values.compute() if is_lazy(values) else values
    if groups is not None:
        groups = np.broadcast_to(groups, (size, recording.steps))[:, inside].ravel()
    rows = Rows(
        range(size) if recording.ids is None else recording.ids,
        np.repeat(np.arange(size), len(inside)),
        np.tile(step[inside], size),
        np.empty((size * len(inside), 0)),
        groups,
        np.tile(ticks[inside], size),
        offsets=None if offsets is None else np.tile(offsets[inside], (size, 1)),
    )
    return rows, [values[:, signal].ravel() for signal in range(len(schema.signals))]


def common_stamps(recordings: Sequence[Recording], schemas: Sequence[Schema]) -> Any:
    """The time stamps that all recordings share, or None if none has any."""
    if len(recordings) == 1:
        return recordings[0].stamps
    steps, stamps = recordings[0].steps, None
    first_row = next((recording.first_row for recording in recordings if recording.first_row), None)
    for recording, schema in zip(recordings, schemas, strict=True):
        if recording.steps != steps:
            raise ValueError(
                f"{schema.name} has {recording.steps} time steps, but {schemas[0].name} has "
                f"{steps}; give all the same steps"
            )
        stamps = recording.stamps if stamps is None else stamps
        if recording.first_row not in (None, 0, first_row) or not (
            recording.stamps is None or np.array_equal(seconds(stamps), seconds(recording.stamps))
        ):
            raise ValueError(
                f"{schema.name} has other time stamps than the data before it; align them"
            )
    return stamps


def fill_values(missing: Any, schemas: Sequence[Schema]) -> list[Array | None]:
    """The public value for each signal of each query under the `missing` policy."""
    if isinstance(missing, str | bool | None):
        if missing == "refuse":
            return [None] * len(schemas)
        if missing == "skip":
            if not all(schema.skips_signals for schema in schemas):
                raise ValueError(
                    'missing="skip" needs a model, and a Kalman postfilter that can be told of a '
                    "gap: use dpc.two_stage or dpc.input_perturbation on a StateQuery, without "
                    "servers. Otherwise give missing= a public value to put in each gap"
                )
            return [np.full(len(schema.signals), np.nan) for schema in schemas]
        raise ValueError(
            f"missing must be 'refuse', 'skip' or the public value to put in each gap, got "
            f"{missing!r}; holding or interpolating readings is not offered, because repeating a "
            "reading multiplies its sensitivity"
        )
    values = finite_array("missing", missing)
    if any(values.shape not in ((), (len(schema.signals),)) for schema in schemas):
        raise ValueError(f"missing must be one number, or one for each signal, got {missing!r}")
    return [np.broadcast_to(values, len(schema.signals)) for schema in schemas]
