"""Readings as arrays: their shapes, their types, and errors that name a place but no value."""

import math
import numbers
import sys
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.blocks import Fault, first_fault
from ..core.checks import Array, is_exact, unrounded
from ..core.errors import PrivateRefusalError
from ..core.sums.rows import RowRule
from .cells import number_in


class Schema(NamedTuple):
    """What one query expects: `size` participants with these signals, called `name` in errors.

    A `size` of None is any number. If presence is `hidden`, no error may depend on the rows, so
    unusable readings are dropped. A `valueless` query counts rows, and needs no column of values.
    `rows` is the core's rule for a participant's several rows within one step. If the query
    promises to hide any `span` of seconds, no such span may touch more than `window` steps. It may
    take ``missing="skip"``, and if it is `timed` its tiles have offsets. If it `keeps_states`,
    each participant has one of their own. If it is `unbroken`, no time may pass between steps.
    """

    name: str
    size: int | None
    signals: tuple[str, ...]
    groups: tuple[Hashable, ...] | None = None
    hidden: bool = False
    valueless: bool = False
    rows: RowRule = RowRule()
    span: float | None = None
    window: int | None = None
    skips_signals: bool = False
    timed: bool = False
    keeps_states: bool = False
    unbroken: bool = False


class Recording(NamedTuple):
    """(participants, signals, time) readings, with any ids and time stamps.

    `values` is an array, a Dask array, or the `TiledReadings` of a long table, which carry their
    own ids and groups. `groups` holds indices into `Schema.groups`, and broadcasts to
    (participants, time). `first_row` is set where a table had row numbers. `residuals` and
    `offsets` are as in a `Tile`.
    """

    values: Any
    ids: Sequence[Any] | None = None
    stamps: Any = None
    groups: NDArray[Any] | None = None
    first_row: int | None = None
    residuals: Array | None = None
    offsets: Array | None = None

    @property
    def steps(self) -> int:
        return self.values.shape[2]


NOT_A_NUMBER = "is text or another object, not a number; convert it, or mark it as missing with NaN"
INEXACT = "does not fit double precision exactly; convert the readings to float64 first"


def is_lazy(data: Any) -> bool:
    dask_array = sys.modules.get("dask.array")
    return dask_array is not None and isinstance(data, dask_array.Array)


def as_array(data: Any, name: str, hidden: bool = False) -> Any:
    """An array of `data`, without copying or computing one that is already there.

    If presence is `hidden`, no entry of a list can give the array a type that is refused.
    """
    if isinstance(data, np.matrix):
        return np.asarray(data)
    if isinstance(data, np.ndarray) or is_lazy(data):
        return data
    if isinstance(data, list | tuple) and _has_mask(data):
        parts = [as_array(part, name, hidden) for part in data]
        if hidden:  # Dates and complex numbers are no readings, and would change the stack's type.
            parts = [np.full(p.shape, np.nan) if p.dtype.kind in "cMmV" else p for p in parts]
        if len({part.shape for part in parts}) == 1:
            return np.ma.stack(parts)
    else:
        try:
            array = unrounded(data)
            # Beside one string NumPy turns every number into text, which would hide the place.
            kind, listed = array.dtype.kind, isinstance(data, list | tuple)
            mixed = kind in "US" or (hidden and listed and kind not in "biuf")
            return np.asarray(data, dtype=object) if mixed else array
        except ValueError:
            pass
    raise (PrivateRefusalError if hidden else ValueError)(
        f"{name} has rows of different lengths; give each participant the same steps, with NaN "
        "in any gaps"
    )


def _has_mask(data: Sequence[Any]) -> bool:
    """Whether nested lists hold masked arrays, whose masks `np.asarray` would drop."""
    if set(map(type, data)) <= {float, int}:
        return False
    return any(
        _has_mask(part) if isinstance(part, list | tuple) else np.ma.isMaskedArray(part)
        for part in data
    )


def check_type(array: Any, schema: Schema) -> None:
    """Objects and text pass for now, so that a later error can name the place."""
    if array.dtype.kind not in "biufOUST":
        raise TypeError(f"{schema.name} must hold real numbers, got {array.dtype.name}")


def with_time_axis(array: Any, schema: Schema) -> Any:
    """`array` as (participants, signals, time). An axis of length one may be left out."""
    size, signals = schema.size, len(schema.signals)
    leading = array.shape[:-1]
    check_type(array, schema)
    steps = array.shape[-1] if array.ndim else math.nan
    if steps == 0:
        refusal = PrivateRefusalError if schema.hidden else ValueError
        raise refusal(f"{schema.name} is empty: it has no time steps")
    if steps > 0:
        if size is None:
            size = leading[0] if len(leading) == 2 or (leading and signals == 1) else 1
        if leading == (size, signals):
            return array
        if leading == (size,) and signals == 1:
            return array[:, None]
        if leading == (signals,) and size == 1:
            return array[None]
        if leading == () and size == signals == 1:
            return array[None, None]
    raise ValueError(_shape_problem(array.shape, schema))


def by_label(values: Any, labels: Any, schema: Schema) -> Any:
    """Put the signals, the last axis but one, in the query's order if they bear its names."""
    names = [] if labels is None else list(labels)
    if len(names) == len(schema.signals) > 1 and set(names) == set(schema.signals):
        return values[..., [names.index(signal) for signal in schema.signals], :]
    return values


def is_one_step(shape: tuple[int, ...], schema: Schema) -> bool:
    """Whether `shape` is (participants, signals), with or without its axes of length one."""
    size, signals = full = schema.size, len(schema.signals)
    if size is None:
        flat = len(shape) < 2 and (signals == 1 or shape in ((0,), (signals,)))
        return flat or shape[1:] == (signals,)
    return shape == full or (1 in full and (shape or (1,)) == (size * signals,))


def _shape_problem(shape: tuple[int, ...], schema: Schema) -> str:
    size, signals = "any" if schema.size is None else schema.size, len(schema.signals)
    leading = (size,) if signals == 1 else (size, signals)
    layout = "participants, time" if signals == 1 else "participants, signals, time"
    wanted = f"({layout}) = ({', '.join(map(str, leading))}, time)"
    found = f"{len(shape)} axes" if schema.hidden else f"shape {shape}"  # That shows a count.
    problem = f"{schema.name} has {found}, but must be {wanted}"
    if any(length != length for length in shape):
        return f"{problem}; call compute_chunk_sizes() on a Dask array of unknown shape"
    miscounted = len(shape) >= 2 and schema.size not in (None, shape[0])
    if miscounted and size in shape[1:]:
        return f"{problem}; it looks transposed, so put participants first and time last"
    if miscounted:
        return f"{problem}: it has {shape[0]} participants, but the query has count={size}"
    return f"{problem}; put participants first and time last"


def as_floats(tile: NDArray[Any]) -> Array | Fault:
    """A contiguous float copy of (participants, signals, time) readings, with NaN in gaps."""
    mask, values = np.ma.getmask(tile), np.asarray(np.ma.getdata(tile))
    if mask is not np.ma.nomask and values.dtype.kind not in "UST":
        values = np.where(mask, values.dtype.type(0), values)
    floats = np.empty(values.shape)
    if values.dtype.kind in "OUST":
        for index, item in np.ndenumerate(values):
            number = _as_float(item)
            if isinstance(number, str):
                return Fault(number, *index)._replace(private=number == INEXACT)
            floats[index] = number
    else:
        with np.errstate(over="ignore"):
            floats[...] = values
        if not is_exact(values, floats):
            return first_fault(
                INEXACT, (np.abs(floats) >= 2.0**53) | (values != floats), private=True
            )
    if mask is not np.ma.nomask:
        floats[mask] = np.nan
    return floats


def _as_float(item: Any) -> float | str:
    pandas = sys.modules.get("pandas")
    if item is None or (pandas is not None and item is pandas.NA):
        return np.nan
    if not isinstance(item, numbers.Real | Decimal | np.bool_):
        return NOT_A_NUMBER
    if isinstance(item, numbers.Rational) and not abs(int(item.numerator)) < 2**53:
        return INEXACT
    if isinstance(item, np.floating) and np.isfinite(item) and float(item) != item:
        return INEXACT
    return float(item)


def usable_floats(values: NDArray[Any]) -> Array:
    """Like `as_floats`, but whatever is no finite number is a gap, and nothing is refused.

    Text is parsed, since one stray word in a file turns everyone's readings into text.
    """
    cells = np.asarray(np.ma.getdata(values))
    with np.errstate(all="ignore"):
        if cells.dtype.kind in "OUST":
            floats = np.fromiter(map(number_in, cells.flat), float, cells.size)
        else:
            floats = cells.astype(float, order="C")
    floats = floats.reshape(cells.shape)
    floats[np.isinf(floats) | np.ma.getmask(values)] = np.nan
    return floats
