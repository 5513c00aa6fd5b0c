"""Time stamps, in the one form that the package takes.

That is a NumPy array of numbers, or a pandas index of dates or durations.
"""

import contextlib
import datetime
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from .cells import DATE_FORMS, date_in, duration_in, is_blank, number_in

_NOT_A_TIME = np.iinfo(np.int64).min


def seconds(stamps: Any) -> Array:
    """Numbers as they are; dates and durations in seconds."""
    if isinstance(stamps, np.ndarray):
        return stamps.astype(float)
    return stamps.asi8 / (np.timedelta64(1, "s") / np.timedelta64(1, stamps.unit))


def elapsed(stamps: Any) -> Array:
    """Seconds since the first stamp, without the rounding of seconds since 1970."""
    if isinstance(stamps, np.ndarray):
        return (stamps - stamps[0] if stamps.itemsize == 8 else seconds(stamps) - stamps[0]) * 1.0
    ticks = stamps.asi8
    return (ticks - ticks[0]) / (np.timedelta64(1, "s") / np.timedelta64(1, stamps.unit))


def later(stamps: Any, offsets: Array) -> Any:
    """`stamps` moved by `offsets` seconds, in their own type where that holds the result."""
    if isinstance(stamps, np.ndarray):
        if stamps.dtype.kind in "iu" and (offsets == np.round(offsets)).all():
            return stamps.astype(np.int64) + offsets.astype(np.int64)
        return stamps.astype(float) + offsets
    for unit, per_second in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        ticks = offsets * per_second
        if unit == "ns" or (np.abs(ticks - ticks.round()) <= 1e-14 * np.abs(ticks)).all():
            break
    return stamps + ticks.round().astype(f"m8[{unit}]")


def with_frequency(stamps: Any, frequency: Any) -> Any:
    """`stamps` marked with a pandas `frequency`, if there is one and they keep to it."""
    if frequency is not None:
        with contextlib.suppress(ValueError):
            return type(stamps)(stamps, freq=frequency)
    return stamps


def in_a_row(parts: Sequence[Any]) -> Any:
    """Runs of stamps as one, in the time zone of the last."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    if parts[0].dtype.kind == "M":
        zone = parts[-1].tz
        parts = [each if each.tz == zone else _in_zone(each, zone) for each in parts]
    return parts[0].append(list(parts[1:]))


def _in_zone(dates: Any, zone: Any) -> Any:
    """Dates without a zone count as UTC."""
    return (dates.tz_localize("UTC") if dates.tz is None else dates).tz_convert(zone)


def sort_of(stamps: Any) -> str:
    """Stamps of different sorts cannot be compared."""
    if stamps.dtype.kind == "M":
        return "dates without a time zone" if stamps.tz is None else "dates with a time zone"
    return "durations" if stamps.dtype.kind == "m" else "numbers"


def as_stamps(column: Any, name: str, rows: NDArray[Any] | None = None) -> Any:
    """Public times in any form as stamps. A null is refused.

    If `column` holds the distinct times of a table, `rows` gives each row's place in it.
    """
    is_plain = isinstance(column, np.ndarray | list | tuple | range)
    if is_plain and (array := np.asarray(column)).dtype.kind in "iuf":
        require_stamps(~np.isfinite(array), name, rows)
        return array
    import pandas as pd

    if not isinstance(column, np.ndarray | list | tuple | pd.Index | pd.Series):
        from .frames import to_pandas

        is_series = hasattr(column, "to_frame") or hasattr(column, "num_chunks")
        column = to_pandas(column, name).iloc[:, 0] if is_series else np.asarray(column)
    stamps = in_numpy_types(column if isinstance(column, pd.Index) else pd.Index(column))
    if stamps.dtype.kind not in "iufMm":
        stamps = _inferred(stamps.tolist(), name)
    numeric = stamps.dtype.kind in "iuf"
    require_stamps(~np.isfinite(stamps) if numeric else stamps.isna(), name, rows)
    return np.asarray(stamps) if numeric else stamps


def require_stamps(blank: NDArray[Any], name: str, rows: NDArray[Any] | None = None) -> None:
    if rows is not None and (blank.any() or rows.min(initial=0) < 0):
        blank = np.append(blank, True)[rows]
    if blank.any():
        raise ValueError(
            f"{name} has no time stamp in row {int(blank.argmax())}; give numbers, dates, or text "
            f"such as {DATE_FORMS}. Convert other text with pandas.to_datetime(..., format=)"
        )


def in_numpy_types(index: Any) -> Any:
    """A pandas `index` without periods, categories, or Arrow's and nullable types."""
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex):
        values = in_numpy_types(index.categories)
        if values.dtype.kind in "iub" and index.hasnans:
            values = values.astype(float)
        filling = {"allow_fill": True, "fill_value": np.nan} if index.hasnans else {}
        return values.take(index.codes, **filling)
    if isinstance(index, pd.PeriodIndex):
        try:
            return index.to_timestamp()
        except pd.errors.OutOfBoundsDatetime:  # pandas 2 has only nanoseconds for these.
            return index.where((index.year > 1678) & (index.year < 2262)).to_timestamp()
    if isinstance(index, pd.DatetimeIndex) or isinstance(index.dtype, np.dtype):
        return index
    if index.dtype.kind in "Mm":
        from .frames import to_pandas

        arrow = pd.core.arrays.ArrowExtensionArray.__arrow_array__(index.array)
        return pd.Index(to_pandas(arrow, "a column of times").iloc[:, 0]).rename(index.name)
    if index.dtype.kind in "iuf" and hasattr(index.dtype, "numpy_dtype"):
        if index.dtype.kind == "f":
            return pd.Index(index.to_numpy(index.dtype.numpy_dtype, na_value=np.nan))
        if index.hasnans:
            return pd.Index(index.to_numpy(float, na_value=np.nan))
        return pd.Index(index.to_numpy(index.dtype.numpy_dtype))
    return index.astype(object)


def dates_in(cells: Sequence[Any]) -> tuple[Any, Any, list[Any]]:
    """Dates without a time zone and dates in UTC, null at the other cells; and each one's zone."""
    import pandas as pd

    dates = [date or (_NOT_A_TIME, None) for date in map(date_in, cells)]
    ticks = np.array([date[0] for date in dates], np.int64)
    zones = [date[1] for date in dates]
    zoned = np.array([zone is not None for zone in zones], bool)
    local, universal = (
        pd.DatetimeIndex(np.where(chosen, ticks, _NOT_A_TIME).view("M8[us]"))
        for chosen in (~zoned, zoned)
    )
    return local, universal, zones


def durations_in(cells: Sequence[Any]) -> Any:
    import pandas as pd

    ticks = [_NOT_A_TIME if each is None else each for each in map(duration_in, cells)]
    return pd.TimedeltaIndex(np.array(ticks, np.int64).view("m8[ns]"))


def _inferred(cells: list[Any], name: str) -> Any:
    """Text and objects as times of one sort, which the first of them decides."""
    first = next((cell for cell in cells if not is_blank(cell)), 0)
    if isinstance(first, datetime.timedelta | np.timedelta64 | datetime.time):
        return durations_in(cells)
    if isinstance(first, numbers.Number):
        whole = all(isinstance(cell, int | np.integer) and abs(int(cell)) < 2**63 for cell in cells)
        return np.array(cells, np.int64) if whole else np.array(list(map(number_in, cells)))
    local, universal, zones = dates_in(cells)
    zones = [zone for zone in zones if zone is not None]
    if not zones:
        return local
    if local.notna().any():
        raise ValueError(f"{name} has dates with and without a time zone; give all of them one")
    return universal.tz_localize("UTC").tz_convert(
        zones[0] if zones.count(zones[0]) == len(zones) else "UTC"
    )
