"""All the readings of each participant, whatever their times, for statistics of the values."""

from collections.abc import Hashable
from typing import Any, TypeVar

import control as ct
import numpy as np

from ..core.checks import Array
from .arrays import Block, Fault, Kind, as_array, check_type, usable_floats
from .forms import is_table, is_xarray
from .labels import require_distinct
from .readings import from_array
from .rows import Rows, ranked, tiles_of
from .tracks import Folder, fold_tiles, fold_tracks

T = TypeVar("T")

_ANYONE = Kind("data", None, ("reading",), hidden=True)


def fold_readings(data: Any, folder: Folder[T], *, id: Hashable = None, value: Any = None) -> T:
    """The total of `folder` over tiles of (participants, 1, readings), padded with NaN.

    Participants are the ids of a long table, the columns of a wide one, or the first axis of an
    array. Unusable readings are dropped, and no error depends on the rows.
    """
    if is_xarray(data):
        from .wide import from_xarray

        block = from_xarray(data, _ANYONE, id, None, value, False)
    elif is_table(data) and id is not None:
        return _fold_long(data, folder, id, value)
    elif id is not None or value is not None:
        raise ValueError("id and value go together, and name columns of a long table")
    elif is_table(data):
        from .wide import from_wide

        block = from_wide(data, _ANYONE, None, False)
    elif isinstance(data, list | tuple) and not any(map(_has_times, data)):
        return _fold_rows(_ragged(data), folder)
    elif hasattr(data, "shape"):
        values = as_array(data, "data")
        check_type(values, _ANYONE)
        if not values.ndim or any(length != length for length in values.shape):
            raise ValueError("data must be an array of known shape, with participants first")
        block = Block(values.reshape(len(values), 1, int(np.prod(values.shape[1:]))))
    else:
        block = from_array(data, _ANYONE)
    if block.ids is not None:
        require_distinct(block.ids, "data", "column")
    return fold_tracks(block, _ANYONE, folder) if block.steps else folder.start()


def _has_times(track: Any) -> bool:
    return isinstance(track, ct.TimeResponseData) or is_table(track) or is_xarray(track)


def _ragged(tracks: Any) -> Rows:
    """Each entry is one participant, whatever it holds."""
    floats = list(map(_readings_in, tracks))
    who = np.repeat(np.arange(len(floats)), [len(track) for track in floats] or 0)
    values = np.concatenate([np.empty(0), *floats])
    return Rows(range(len(floats)), who, who, values[:, None]).only(~np.isnan(values))


def _readings_in(track: Any) -> Array:
    try:
        return usable_floats(np.ma.ravel(as_array(track, "data")))
    except ValueError:  # Its own parts differ in length.
        return np.concatenate(list(map(_readings_in, track)))


def _fold_long(table: Any, folder: Folder[T], id: Hashable, value: Any) -> T:
    from .deferred import fold_untimed
    from .frames import is_deferred, to_pandas
    from .long import layout_of

    layout = layout_of(table, _ANYONE, id, None, value, None)
    if is_deferred(table):
        return _unless_refused(fold_untimed(table, layout, folder))
    return _fold_rows(layout.untimed(to_pandas(table, "data", layout.columns)), folder)


def _fold_rows(rows: Rows, folder: Folder[T]) -> T:
    return _unless_refused(fold_tiles(tiles_of(ranked(rows), None), folder, folder.start()))


def _unless_refused(total: T | Fault) -> T:
    if isinstance(total, Fault):
        raise total.error(_ANYONE, Block(None))
    return total
