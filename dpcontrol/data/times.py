"""Reading a column of times, and sorting its rows into the steps of `timepts`."""

import datetime
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .arrays import usable_floats
from .calendars import later_times
from .stamps import DAY, grid_of, later, seconds, sort_of

_OFFSET = re.compile(r"[T ]\d.*(Z|[+-]\d\d(:?\d\d)?)$")
_PAST_MICROSECONDS = re.compile(r"(\.\d{6})\d+")
_MICROSECOND = 1e-6
_EDGE_SHARE = 2.0**-47  # Of its time, a row may precede its step: 0.3 is below 3 * 0.1.


class Bins(NamedTuple):
    """The steps of `timepts`. Step k takes the times from `edges[k]` up to `edges[k + 1]`."""

    stamps: Any
    edges: Any

    def locate(self, column: Any, hidden: bool, name: str) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each row's step, or -1 outside the steps, and a number that orders the rows in time.

        Both depend on that row and the type of the column alone.
        """
        import pandas as pd

        objects = getattr(column, "dtype", None) == np.dtype(object)
        times = _native(pd.Index(column, dtype=object if objects else None, tupleize_cols=False))
        if times.dtype.kind not in "iufMm":
            times = self._read(times, hidden, name)
        elif hidden and times.dtype.kind == "f" and self.edges.dtype.kind in "Mm":
            times = times.to_numpy()  # Also the type of an empty column, so it cannot be refused.
        elif (len(times) or hidden) and sort_of(times) != sort_of(self.edges):
            raise ValueError(
                f"{name} holds {sort_of(times)}, but timepts holds {sort_of(self.edges)}; "
                "convert one of them"
            )
        blank = np.asarray(pd.isna(times))
        if not hidden:
            _require_stamps(blank, name)
        if times.dtype.kind in "Mm":
            ticks, edges = times.asi8, _ticks(self.edges, times.unit)
        else:
            ticks, edges = np.asarray(times, dtype=float), seconds(self.edges)
            # Each edge moves by a rule that is the same in the next block, so no two steps overlap.
            period = 2.0 ** np.floor(np.log2(1.5 * np.diff(edges).min()))
            nudges = np.minimum(_EDGE_SHARE * np.maximum(np.abs(edges), period), period / 1024)
            if times.dtype == np.float32:
                edges, nudges = np.minimum(edges, edges.astype(np.float32)), 2 * nudges
            edges = edges - nudges
        steps = np.searchsorted(edges, ticks, side="right") - 1
        steps[(steps == len(self.stamps)) | blank] = -1
        return steps, ticks

    def after(self, end: float | None) -> "Bins":
        """Without any time before `end`, in seconds, where the previous block's last step ended."""
        first, second = seconds(self.edges[:2])
        if end is None or not first < end < second:
            return self
        if isinstance(self.edges, np.ndarray):
            return self._replace(edges=np.append(end, self.edges[1:]))
        moved = later(self.edges[:1], np.array([end - first + _MICROSECOND]))
        return self._replace(edges=moved.append(self.edges[1:]))

    def _read(self, column: Any, hidden: bool, name: str) -> Any:
        """Text and objects as times of the sort of `timepts`; null where they are none."""
        from .frames import factorized

        codes, labels = factorized(column)
        items = np.append(labels.to_numpy(object), np.array([None]))
        if self.edges.dtype.kind not in "Mm":
            return usable_floats(items)[codes]
        if self.edges.dtype.kind == "m":
            return _durations(items)[codes]
        local, zoned = _dates(items)
        zone = self.edges.tz
        if not hidden and (zoned if zone is None else local).notna().any():
            raise ValueError(
                f"{name} must hold {sort_of(self.edges)}, as timepts does; convert one of them"
            )
        if zone is not None:
            # Dates far from timepts are outside anyway, and could overflow in another zone.
            first, last = later(self.edges[[0, -1]].tz_localize(None), np.array([-2, 2]) * DAY)
            local = local.where((local > first) & (local < last))
            summer = np.ones(len(local), bool)
            local = local.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
            local = local.tz_convert(None)
        return local.where(local.notna(), zoned.tz_localize(None))[codes]


def read_timepts(timepts: Any, dt: float | bool) -> Bins:
    if np.ndim(timepts) != 1 or not len(timepts):
        raise ValueError("timepts must be a list of the times of the steps, with at least one")
    stamps = as_stamps(timepts, "timepts")
    if not (stamps[1:] > stamps[:-1]).all():
        raise ValueError("timepts must increase; sort it, and keep each time once")
    try:
        grid_of(stamps, dt, "timepts")
    except ValueError:
        spacing = "" if dt is True else f" by the query's dt={dt:g} (in seconds, for dates)"
        raise ValueError(f"timepts must be evenly spaced{spacing}") from None
    if dt is True and len(stamps) == 1 and not isinstance(stamps, np.ndarray):
        raise ValueError("timepts needs two times to tell the length of a step, as dt=True")
    end = later_times(stamps, dt, 1)
    edges: Any = np.append(stamps, end) if isinstance(end, np.ndarray) else stamps.append(end)
    if edges.dtype.kind == "M" and edges.unit == "ns":  # As float seconds, they must stay apart.
        edges = edges - (edges.asi8 % 1000).astype("m8[ns]")
    return Bins(stamps, edges)


def as_stamps(column: Any, name: str, rows: NDArray[Any] | None = None) -> Any:
    """A NumPy array of numbers, or a pandas index of dates or durations, without nulls.

    If `column` holds the distinct times of a table, `rows` gives each row's place in it.
    """
    is_plain = isinstance(column, np.ndarray | list | tuple | range)
    if is_plain and (array := np.asarray(column)).dtype.kind in "iuf":
        _require_stamps(~np.isfinite(array), name, rows)
        return array
    import pandas as pd

    if not isinstance(column, np.ndarray | list | tuple | pd.Index | pd.Series):
        from .frames import to_pandas

        is_series = hasattr(column, "to_frame") or hasattr(column, "num_chunks")
        column = to_pandas(column, name).iloc[:, 0] if is_series else np.asarray(column)
    stamps = _native(column if isinstance(column, pd.Index) else pd.Index(column))
    if stamps.dtype.kind not in "iufMm":
        stamps = _inferred(stamps.to_numpy(object), name)
    numeric = stamps.dtype.kind in "iuf"
    _require_stamps(~np.isfinite(stamps) if numeric else stamps.isna(), name, rows)
    return np.asarray(stamps) if numeric else stamps


def _require_stamps(blank: NDArray[Any], name: str, rows: NDArray[Any] | None = None) -> None:
    if rows is not None and (blank.any() or rows.min(initial=0) < 0):
        blank = np.append(blank, True)[rows]
    if blank.any():
        raise ValueError(
            f"{name} has no time stamp in row {int(blank.argmax())}; give numbers or dates, "
            "for instance through pandas.to_datetime"
        )


def _native(index: Any) -> Any:
    """`index` in NumPy's types, in place of categories, periods, Arrow's and nullable ones."""
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.categories.astype(object).insert(len(index.categories), None))[
            index.codes
        ]
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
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


def _inferred(items: NDArray[Any], name: str) -> Any:
    """Text and objects as times of one sort, which the first of them decides."""
    import pandas as pd

    first = next((item for item in items if item is not None), 0)
    if isinstance(first, datetime.timedelta | np.timedelta64 | datetime.time):
        return _durations(items)
    if isinstance(first, numbers.Number):
        whole = all(isinstance(item, int | np.integer) and abs(int(item)) < 2**63 for item in items)
        return items.astype(np.int64) if whole else usable_floats(items)
    local, zoned = _dates(items)
    if zoned.isna().all():
        return local
    if local.notna().any():
        raise ValueError(f"{name} has dates with and without a time zone; give all of them one")
    dated = items[zoned.notna()]
    zones = {pd.Timestamp(item).tz for item in dated}
    return zoned.tz_convert(zones.pop()) if len(zones) == 1 else zoned


def _dates(items: NDArray[Any]) -> tuple[Any, Any]:
    """The dates that have no time zone, and those that have one, in UTC; each null elsewhere.

    Only ISO dates are read, because 01/02/2024 could be either of two days. The two sorts are
    parsed apart and to one precision, or pandas would let one row change how it reads the next.
    """
    import pandas as pd

    texts = [_iso(item) for item in items]
    zoned = np.array([bool(_OFFSET.search(text)) for text in texts], dtype=bool)
    local, universal = (
        pd.to_datetime(
            np.where(chosen, np.array(texts, dtype=object), ""),
            format="ISO8601",
            errors="coerce",
            utc=True,
        ).as_unit("us")
        for chosen in (~zoned, zoned)
    )
    return local.tz_localize(None), universal


def _iso(item: Any) -> str:
    if not isinstance(item, str | datetime.date | np.datetime64):
        return ""
    text = _PAST_MICROSECONDS.sub(r"\1", str(item).strip())
    return text if text[:1].isdigit() and text.isascii() else ""


def _durations(items: NDArray[Any]) -> Any:
    import pandas as pd

    def duration(item: Any) -> Any:
        item = str(item) if isinstance(item, datetime.time) else item
        if isinstance(item, str | datetime.timedelta | np.timedelta64):
            try:
                return pd.Timedelta(item).as_unit("ns")
            except (ValueError, OverflowError, AttributeError):
                pass
        return pd.NaT

    return pd.TimedeltaIndex([duration(item) for item in items], dtype="m8[ns]")


def _ticks(edges: Any, unit: str) -> NDArray[np.int64]:
    """The first tick of `unit` at or after each edge. The rows are not converted, as that could
    overflow."""
    own, other = (np.array(1, f"m8[{each}]") for each in (edges.unit, unit))
    if own <= other:
        return -(-edges.asi8 // (other // own))
    most = np.iinfo(np.int64).max // (own // other)
    return np.clip(edges.asi8, -most, most) * (own // other)
