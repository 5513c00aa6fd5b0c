"""The steps that `timepts` names, and the step into which each row falls."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from .calendars import DAY, Calendar, extents, grid_of
from .cells import number_in
from .stamps import (
    as_stamps,
    dates_in,
    durations_in,
    in_numpy_types,
    later,
    require_stamps,
    seconds,
    sort_of,
)

# In place of a row's step: why it has none.
TOO_EARLY, TOO_LATE, BETWEEN_STEPS, NO_TIME = -1, -2, -3, -4

_MICROSECOND = 1e-6
_EDGE_SHARE = 2.0**-47  # Of its time, a row may precede its step: 0.3 is below 3 * 0.1.

_OFFSET_GRID = 2.0**-16  # Of a step.


def on_offset_grid(offsets: Array) -> Array:
    """Rounded, so that stamps on a step's start give zero, and sums in any order are equal."""
    return np.rint(offsets / _OFFSET_GRID) * _OFFSET_GRID


class Bins(NamedTuple):
    """The steps of `timepts`. Step k takes the times from `edges[k]` up to `edges[k + 1]`.

    Where some time is in no step, as a weekend is, step k stops at `ends[k]`.

    `wall_start` is how far the stream had published when these steps were read, on the local clock
    and in microseconds. Text without an offset that names an earlier time is dropped.
    """

    stamps: Any
    edges: Any
    ends: Any = None
    wall_start: int | None = None

    @property
    def end(self) -> float:
        """Where the last step stops, in seconds."""
        return float(seconds((self.edges if self.ends is None else self.ends)[-1:])[0])

    @property
    def wall_end(self) -> int | None:
        """Where these steps stop on the local clock, in microseconds. None without a zone."""
        if getattr(self.edges, "tz", None) is None:
            return None
        ends = (self.edges[1:] if self.ends is None else self.ends).as_unit("us")
        # The clock may be put back just as a step ends, so read it an instant before.
        return int((ends - np.timedelta64(1, "us")).tz_localize(None).asi8.max()) + 1

    def require_up_to_date(self, wall_end: int | None) -> None:
        """Refuse steps whose rows were read before another process published their local time."""
        if wall_end is None or wall_end == self.wall_start:
            return
        if self.edges[:1].as_unit("us").tz_localize(None).asi8[0] < wall_end:
            raise ValueError(
                "another process has just published the local time at which timepts begins, with "
                "another offset from UTC; nothing was released, so call again"
            )

    def without_first(self, steps: int) -> "Bins":
        ends = None if self.ends is None else self.ends[steps:]
        return self._replace(stamps=self.stamps[steps:], edges=self.edges[steps:], ends=ends)

    def require_sort(self, column: Any, hidden: bool, name: str) -> None:
        """Refuse a column whose declared type holds another sort of time than `timepts` does."""
        if not (len(column) or hidden):
            return
        times = _as_index(column[:0])
        kind, dated = times.dtype.kind, self.edges.dtype.kind in "Mm"
        # An empty column is often typed as floats, and must be released like any other.
        if kind not in "iufMm" or (hidden and kind == "f" and dated):
            return
        if sort_of(times) != sort_of(self.edges):
            raise ValueError(
                f"{name} holds {sort_of(times)}, but timepts holds {sort_of(self.edges)}; "
                "convert one of them"
            )

    def locate(self, column: Any, hidden: bool, name: str) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each row's step, or a negative number for none; and a number that orders rows in time.

        Both depend on that row's cell and on the declared type of the column alone.
        """
        return self._located(column, hidden, name)[:2]

    def locate_within(self, column: Any, name: str) -> tuple[NDArray[Any], NDArray[Any], Array]:
        """As `locate`, for public stamps; and each row's offset in steps, as (rows, 1)."""
        steps, ticks, edges, ends = self._located(column, False, name)
        inside = np.maximum(steps, 0)
        shares = (ticks - edges[inside]) / (ends - edges[:-1])[inside]
        return steps, ticks, on_offset_grid(shares.clip(0, 1))[:, None]

    def _located(self, column: Any, hidden: bool, name: str) -> tuple[Array, Array, Array, Array]:
        """Also returns the edges and the ends of the steps, in the unit of the ticks."""
        import pandas as pd

        self.require_sort(column, hidden, name)
        is_text = _as_index(column[:0]).dtype.kind not in "iufMm"
        times = self._read(column, hidden, name) if is_text else _as_index(column)
        blank = np.asarray(pd.isna(times))
        if not hidden:
            require_stamps(blank, name)
        if times.dtype.kind in "Mm":
            ticks, edges = times.asi8, _ticks(self.edges, times.unit)
        else:
            ticks, edges = np.asarray(times, dtype=float), self._numeric_edges(times.dtype)
        steps = np.searchsorted(edges, ticks, side="right") - 1
        steps[steps == len(self.stamps)] = TOO_LATE
        ends = edges[1:]
        if self.ends is not None:
            ends = _ticks(self.ends, times.unit) if ticks.dtype.kind == "i" else seconds(self.ends)
            steps[(steps >= 0) & (ticks >= ends[np.maximum(steps, 0)])] = BETWEEN_STEPS
        steps[blank] = NO_TIME
        return steps, ticks, edges, ends

    def after(self, end: float | None) -> "Bins":
        """With no step across `end`, in seconds, where the last published step stopped."""
        edges = seconds(self.edges)
        at = int(np.searchsorted(edges, end)) - 1 if end is not None else -1
        if end is None or not 0 <= at < len(self.stamps) or end == edges[at + 1]:
            return self
        before, rest = self.edges[:at], self.edges[at + 1 :]
        if isinstance(self.edges, np.ndarray):
            return self._replace(edges=np.concatenate([before, [end], rest]))
        moved = later(self.edges[at : at + 1], np.array([end - edges[at] + _MICROSECOND]))
        return self._replace(edges=before.append([moved, rest]))

    def _numeric_edges(self, dtype: Any) -> NDArray[Any]:
        """Each edge moves by a rule that is the same in the next block, so no two steps overlap."""
        edges = seconds(self.edges)
        period = 2.0 ** np.floor(np.log2(1.5 * np.diff(edges).min()))
        nudges = np.minimum(_EDGE_SHARE * np.maximum(np.abs(edges), period), period / 1024)
        if dtype == np.float32:
            edges, nudges = np.minimum(edges, edges.astype(np.float32)), 2 * nudges
        return edges - nudges

    def _read(self, column: Any, hidden: bool, name: str) -> Any:
        """Text and objects as times of the sort of `timepts`; null where they are none."""
        from .frames import distinct

        codes, labels = distinct(column)
        cells = [*labels.tolist(), None]
        if self.edges.dtype.kind not in "Mm":
            return np.array(list(map(number_in, cells)))[codes]
        if self.edges.dtype.kind == "m":
            return durations_in(cells)[codes]
        (local, universal, _), zone = dates_in(cells), self.edges.tz
        if not hidden and (universal if zone is None else local).notna().any():
            raise ValueError(
                f"{name} must hold {sort_of(self.edges)}, as timepts does; convert one of them"
            )
        if zone is not None:
            # Dates far from timepts are outside anyway, and could overflow in another zone.
            first, last = later(self.edges[[0, -1]].tz_localize(None), np.array([-2, 2]) * DAY)
            near = np.clip(
                local.to_numpy(), *(each.floor("s").to_numpy() for each in (first, last))
            )
            summer = np.ones(len(local), bool)
            local = type(local)(near.astype("M8[us]"))
            if self.wall_start is not None:  # In another zone, earlier steps could have these rows.
                local = local.where(local.asi8 >= self.wall_start)
            local = local.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
            local = local.tz_convert(None)
        return local.where(local.notna(), universal)[codes]


def read_timepts(timepts: Any, dt: float | bool, position: Any = None) -> Bins:
    """The steps of `timepts`, for a stream that is at this `data.position`."""
    known = position if isinstance(position, dict) else {}
    if np.ndim(timepts) != 1 or not len(timepts):
        raise ValueError("timepts must be a list of the times of the steps, with at least one")
    if len(timepts) == 1 and type(timepts).__name__ == "PeriodIndex":
        # pandas keeps the frequency only if it converts three periods or more.
        timepts = timepts.append([timepts + 1, timepts + 2]).to_timestamp()[:1]
    stamps = as_stamps(timepts, "timepts")
    if not (stamps[1:] > stamps[:-1]).all():
        raise ValueError("timepts must increase; sort it, and keep each time once")
    try:
        calendar = grid_of(stamps, dt, "timepts").calendar
    except ValueError:
        spacing = "" if dt is True else f" by the query's dt={dt:g} (in seconds, for dates)"
        raise ValueError(f"timepts must be evenly spaced{spacing}") from None
    if calendar is None and not isinstance(stamps, np.ndarray):
        raise ValueError(
            "timepts needs two times to tell the length of a step, as dt=True; or give one time "
            "with its frequency, as in pandas.date_range(start, periods=1, freq='MS')"
        )
    goes_on = len(stamps) == 1 and known.get("end") == seconds(stamps[:1])[0]
    if goes_on and dt is not True and calendar is not None and calendar.unit == "months":
        # Alone, 28 February looks like the end of a month. It starts a step if the last one
        # stopped there, and the steps then keep to the day of the month that they had.
        earlier = later(stamps, np.array([known["time"] - known["end"]]))
        calendar = calendar._replace(day=min(max(earlier[0].day, stamps[0].day), 30))
    edges, ends = extents(stamps, calendar or Calendar("seconds", 1.0))
    if edges.dtype.kind == "M" and edges.unit == "ns":  # As float seconds, they must stay apart.
        edges = edges - (edges.asi8 % 1000).astype("m8[ns]")
    return Bins(stamps, edges, ends, known.get("wall_end")).after(known.get("end"))


def _as_index(column: Any) -> Any:
    import pandas as pd

    # Unless told that these are objects, pandas would infer a type from all the rows.
    objects = getattr(column, "dtype", None) == np.dtype(object)
    return in_numpy_types(pd.Index(column, dtype=object if objects else None, tupleize_cols=False))


def _ticks(edges: Any, unit: str) -> NDArray[np.int64]:
    """The first tick of `unit` at or after each edge. Converting the rows could overflow."""
    own, other = (np.array(1, f"m8[{each}]") for each in (edges.unit, unit))
    if own <= other:
        return -(-edges.asi8 // (other // own))
    most = np.iinfo(np.int64).max // (own // other)
    return np.clip(edges.asi8, -most, most) * (own // other)
