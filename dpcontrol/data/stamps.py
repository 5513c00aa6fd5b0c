"""Time stamps: which step each one is, by the clock or by the calendar.

Stamps are a NumPy array of numbers, or a pandas index of dates or durations.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array

DAY = 86400.0
TOLERANCE = 1e-4  # Of a period; printed stamps jitter by about this much.
_SHORTEST_DAY = 23 * 3600.0
_MONTH = 30.4375 * DAY
_ROUNDED_TO = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # Seconds, as cameras and loggers write them.
# Past both of these, empty steps come from a stray stamp and not from an outage.
_MOST_EMPTY_STEPS, _MOST_EMPTY_FOR_EACH = 10**6, 100


class Grid(NamedTuple):
    """The stamp of every step, and the step of each stamp that was given."""

    stamps: Any
    places: NDArray[np.intp]


def seconds(stamps: Any) -> Array:
    """Numbers as they are; dates and durations in seconds."""
    if isinstance(stamps, np.ndarray):
        return stamps.astype(float)
    return stamps.asi8 / (np.timedelta64(1, "s") / np.timedelta64(1, stamps.unit))


def sort_of(stamps: Any) -> str:
    """Stamps of different sorts cannot be compared."""
    if stamps.dtype.kind == "M":
        return "dates without a time zone" if stamps.tz is None else "dates with a time zone"
    return "durations" if stamps.dtype.kind == "m" else "numbers"


def grid_of(stamps: Any, dt: float | bool, name: str, gaps: bool = False) -> Grid:
    """Place sorted `stamps` on steps of `dt`. With `gaps`, some steps may have no stamp."""
    if len(stamps) < 2:
        return Grid(stamps, np.arange(len(stamps)))
    spans = np.diff(elapsed(stamps))
    if not (spans > 0).all():
        raise ValueError(
            f"{name} has duplicate rows at time {stamps[np.argmin(spans > 0) + 1]}; keep one row "
            "for each time stamp. If the clocks went back there, give the dates their time zone"
        )
    period = _usual(spans) if dt is True else dt
    grids = [*_by_calendar(stamps, dt, period, gaps), *_by_clock(stamps, spans, period, dt is True)]
    if grids:
        places, make_stamps = min(grids, key=lambda grid: grid[0][-1] >= len(stamps))
        empty = int(places[-1]) + 1 - len(stamps)
        if not empty:
            return Grid(stamps, places)
        # Stamps that are all several steps apart have another period, and not gaps.
        coarser = len(spans) > 2 and np.gcd.reduce(np.diff(places)) > 1
        stray = empty > max(_MOST_EMPTY_STEPS, _MOST_EMPTY_FOR_EACH * len(stamps))
        if gaps and not coarser and not stray:
            return Grid(make_stamps(), places)
    raise ValueError(f"{name} has {_problem(stamps, spans, dt)}")


def elapsed(stamps: Any) -> Array:
    """Seconds since the first stamp, without the rounding of seconds since 1970."""
    if isinstance(stamps, np.ndarray):
        return (stamps - stamps[0] if stamps.itemsize == 8 else seconds(stamps) - stamps[0]) * 1.0
    return seconds(stamps - stamps[0])


def _usual(spans: Array) -> float:
    """The median keeps gaps out of the period, and the mean undoes the rounding of stamps."""
    median = np.sort(spans)[(len(spans) - 1) // 2]
    return float(spans[np.abs(spans - median) <= median / 4].mean())


def rounding(spans: Array, period: float) -> float:
    """How far a span may be from whole periods because stamps were written with few digits."""
    for unit in _ROUNDED_TO:
        if 4 * unit <= period and (np.abs(spans / unit - np.round(spans / unit)) < 1e-3).all():
            return 0.0 if abs(period / unit - round(period / unit)) < 1e-6 else 1.001 * unit
    return 0.0


def _by_clock(stamps: Any, spans: Array, period: float, guessed: bool) -> Iterator[Any]:
    """The places of the stamps and a maker of all stamps, if they are whole periods apart."""
    counts, slack = np.round(spans / period), rounding(spans, period)
    if stamps.dtype.kind == "f":
        slack += min(2 * float(np.spacing(np.abs(stamps).max())), period / 4)
    if not (counts.min() >= 1 and counts.sum() < 2**53):
        return
    if guessed:
        period = spans.sum() / counts.sum()
    errors, allowed = spans - counts * period, np.minimum(TOLERANCE * counts, 0.25) * period
    if (np.abs(errors) > allowed + slack).any() or abs(errors.sum()) > allowed.sum() + slack:
        return
    places = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)

    def make_stamps() -> Any:
        steps = np.arange(places[-1] + 1)
        before = np.searchsorted(places, steps, side="right") - 1
        return later(stamps[before], (steps - places[before]) * period)

    yield places, make_stamps


def later(stamps: Any, offsets: Array) -> Any:
    """`stamps` moved by `offsets` seconds, in their own type where that holds the result."""
    whole = bool((offsets == np.round(offsets)).all())
    if isinstance(stamps, np.ndarray):
        return stamps + (offsets.astype(np.int64) if whole else offsets)
    unit, per_second = ("s", 1) if whole else ("ns", 1e9)
    return stamps + np.round(offsets * per_second).astype(f"m8[{unit}]")


def _by_calendar(stamps: Any, dt: float | bool, period: float, gaps: bool) -> Iterator[Any]:
    """As `_by_clock`, for local days, business days and months, whose lengths vary."""
    if stamps.dtype.kind != "M":
        return
    local = stamps.tz_localize(None)
    daily = abs(period - DAY) <= 3600
    if stamps.freq is not None and (dt is True or (daily and stamps.freqstr in ("B", "C"))):
        yield np.arange(len(stamps)), None
    if period < _SHORTEST_DAY:
        return
    days = local.to_numpy().astype("M8[D]")
    hours = local.to_numpy() - days
    hour = np.sort(hours)[(len(hours) - 1) // 2]
    # A clock change that skips the usual hour moves that day's stamp.
    moved = hours != hour
    if moved.any() and (_zoned(days[moved] + hour, stamps) != stamps[moved]).any():
        return

    def grid(counts: NDArray[Any], stride: int, days_at: Any) -> Iterator[Any]:
        if stride > 0 and not (counts % stride).any():
            places = (counts // stride).astype(np.intp)
            yield places, lambda: _zoned(days_at(np.arange(places[-1] + 1) * stride) + hour, stamps)

    months, stride = days.astype("M8[M]"), round(period / _MONTH)
    if 28 * stride * DAY - 3600 <= period <= 31 * stride * DAY + 3600:
        day = np.timedelta64(30 if local.is_month_end.all() else local.day.max() - 1, "D")
        if (_day_of(months, day) == days).all():
            counts = (months - months[0]).astype(int)
            yield from grid(counts, stride, lambda n: _day_of(months[0] + n.astype("m8[M]"), day))
    if daily and np.is_busday(days).all():
        counts = np.busday_count(days[0], days)
        # Where steps may be empty, a single silent weekend is an outage.
        if dt is True or not gaps or (days[-1] - days[0]).astype(int) - counts[-1] > 2:
            yield from grid(counts, 1, lambda n: np.busday_offset(days[0], n))
    stride = round(period / DAY)
    if abs(period - stride * DAY) <= (3600 if dt is True else TOLERANCE * period):
        yield from grid((days - days[0]).astype(int), stride, lambda n: days[0] + n.astype("m8[D]"))


def _day_of(months: NDArray[Any], day: np.timedelta64) -> NDArray[Any]:
    """That day of each month, or its last."""
    ends = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    return np.minimum(months.astype("M8[D]") + day, ends)


def _zoned(local: NDArray[Any], like: Any) -> Any:
    return type(like)(local, name=like.name).tz_localize(
        like.tz, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward"
    )


def _problem(stamps: Any, spans: Array, dt: float | bool) -> str:
    period, unit = _usual(spans), "" if isinstance(stamps, np.ndarray) else " seconds"
    median = np.sort(spans)[(len(spans) - 1) // 2]
    odd = np.abs(spans - median) > TOLERANCE * median + rounding(spans, period)
    if dt is True or odd.any():
        at = int(np.abs(spans - median).argmax())
        return (
            f"irregular time stamps: {stamps[at + 1]} follows {stamps[at]}, but the usual period "
            f"is {median:g}{unit}; resample to one period, pass missing= for steps without rows, "
            "or pass timepts= to average the rows of each step"
        )
    return (
        f"a sampling period of {period:g}{unit}, but the query has dt={dt:g}; resample the data, "
        f"pass timepts=, or model it with dt={period:g} or dt=True"
    )
