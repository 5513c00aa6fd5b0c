"""All the readings of each participant, whatever their times, for statistics of the values."""

import numbers
from collections.abc import Hashable
from typing import Any, TypeVar

import control as ct
import numpy as np

from ..core.blocks import Fault, Reducer, reduce_tiles
from ..core.checks import Array
from ..core.errors import PrivateRefusalError
from .arrays import Recording, Schema, as_array, check_type, usable_floats
from .blocks import RecordedBlock
from .forms import is_table, is_xarray
from .labels import require_distinct
from .readings import from_array
from .rows import Rows, ranked, tiles_of

T = TypeVar("T")

_ANYONE = Schema("data", None, ("reading",), hidden=True)
_ONE_AXIS = (
    "data has one axis, which could be participants or time; pass data[:, None] for one reading "
    "from each participant, or data[None] for one participant's readings (as lists: [[a], [b]] or "
    "[[a, b]])"
)


def reduce_readings(data: Any, reducer: Reducer[T], *, id: Hashable = None, value: Any = None) -> T:
    """The total of `reducer` over tiles of (participants, 1, readings), padded with NaN.

    Participants are the ids of a long table, the columns of a wide one, or the first axis of an
    array. Unusable readings are dropped, as they are with hidden presence.
    """
    if is_xarray(data):
        from .wide import from_xarray

        recording = from_xarray(data, _ANYONE, id, None, value, False)
    elif is_table(data) and id is not None:
        return _reduce_long(data, reducer, id, value)
    elif id is not None or value is not None:
        raise ValueError("id and value go together, and name columns of a long table")
    elif is_table(data):
        from .wide import from_wide

        recording = from_wide(data, _ANYONE, None, False)
    elif isinstance(data, list | tuple) and not any(map(_has_times, data)):
        if any(isinstance(each, numbers.Number) for each in data):
            raise PrivateRefusalError(_ONE_AXIS)
        return _reduce_rows(_ragged(data), reducer)
    elif hasattr(data, "shape"):
        values = as_array(data, "data")
        check_type(values, _ANYONE)
        if not values.ndim or any(length != length for length in values.shape):
            raise ValueError("data must be an array of known shape, with participants first")
        if values.ndim == 1:
            if values.dtype == object:  # It may hold a list for each participant.
                return reduce_readings(values.tolist(), reducer)
            raise ValueError(_ONE_AXIS)
        recording = Recording(values.reshape(len(values), 1, int(np.prod(values.shape[1:]))))
    else:
        recording = from_array(data, _ANYONE)
    if recording.ids is not None:
        require_distinct(recording.ids, "data", "column")
    return _unless_refused(RecordedBlock(recording, _ANYONE).reduce(reducer))


def _has_times(entry: Any) -> bool:
    return isinstance(entry, ct.TimeResponseData) or is_table(entry) or is_xarray(entry)


def _ragged(entries: Any) -> Rows:
    """Each entry is one participant, whatever it holds."""
    floats = list(map(_readings_in, entries))
    who = np.repeat(np.arange(len(floats)), [len(entry) for entry in floats] or 0)
    values = np.concatenate([np.empty(0), *floats])
    return Rows(range(len(floats)), who, who, values[:, None]).only(~np.isnan(values))


def _readings_in(entry: Any) -> Array:
    try:
        return usable_floats(np.ma.ravel(as_array(entry, "data")))
    except ValueError:  # Its own parts differ in length.
        return np.concatenate(list(map(_readings_in, entry)))


def _reduce_long(table: Any, reducer: Reducer[T], id: Hashable, value: Any) -> T:
    from .deferred import reduce_untimed
    from .frames import is_deferred, to_pandas
    from .long import layout_of

    layout = layout_of(table, _ANYONE, id, None, value, None)
    if is_deferred(table):
        return _unless_refused(reduce_untimed(table, layout, reducer))
    return _reduce_rows(layout.untimed(to_pandas(table, "data", layout.columns)), reducer)


def _reduce_rows(rows: Rows, reducer: Reducer[T]) -> T:
    return _unless_refused(reduce_tiles(tiles_of(ranked(rows), None), reducer, reducer.start()))


def _unless_refused(total: T | Fault) -> T:
    if isinstance(total, Fault):
        raise total.error(_ANYONE.name, _ANYONE.signals, None)
    return total
