"""Calendars: the rules by which one step follows another.

A step is a fixed time on the clock, or a number of local days, business days or months. All that
the package knows of those is here: which rule some stamps keep to, which stamps come next, where a
step ends, and how many steps a stay can touch.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from .notices import warn
from .stamps import elapsed, later, with_frequency

if TYPE_CHECKING:
    import pandas as pd

# Numbers, datetime64 or timedelta64; or an index, which can also hold a time zone.
Times: TypeAlias = "Array | pd.Index"
Places: TypeAlias = NDArray[np.intp]

DAY = 86400.0
TOLERANCE = 1e-4  # Of a period; printed stamps jitter by about this much.
_HOUR, _MONTH = 3600.0, 30.4375 * DAY
_CLOCK_CHANGE = 2 * _HOUR  # The most by which any country puts its clocks forward.
_ONE_DAY, _ONE_MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_LAST_DAY, _LAST_BUSINESS_DAY = 31, -1  # As a `Calendar.day`.
_ROUNDED_TO = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)  # Seconds, as cameras and loggers write them.
_WHOLE = 1e-9  # A ratio this near to a whole number, relatively, missed it only by rounding.
# Past both of these, empty steps come from a stray stamp and not from an outage.
_MOST_EMPTY_STEPS, _MOST_EMPTY_FOR_EACH = 10**6, 100
_ENOUGH_STAMPS = 8  # To tell their calendar: so many business days include a weekend.


class Calendar(NamedTuple):
    """A step is `stride` of a `unit`.

    The unit is "seconds", "days", "business days", "months", or "rule" for the pandas frequency
    `rule`, whose stride is its usual length in seconds. Days and months have their stamps at the
    local time `hour`, and months on that `day`.
    """

    unit: str
    stride: float
    hour: Any = None
    day: int = 1
    rule: Any = None

    def moved(self, stamps: Any, steps: Places) -> Any:
        """Each of `stamps`, so many `steps` later."""
        if self.unit == "seconds":
            return later(stamps, steps * self.stride)
        days, count = _local(stamps).astype("M8[D]"), steps * int(self.stride)
        if self.unit == "days":
            days = days + count * _ONE_DAY
        elif self.unit == "business days":
            days = np.busday_offset(days, count)
        else:
            days = _day_of(days.astype("M8[M]") + count * _ONE_MONTH, self.day)
        return _zoned(days + self.hour, stamps)

    def following(self, stamps: Any, steps: int) -> Any:
        """The `steps` stamps after the last of `stamps`."""
        if self.unit != "rule":
            return self.moved(stamps[np.full(steps, -1)], np.arange(1, steps + 1))
        import pandas as pd

        return _zoned(pd.date_range(_local(stamps)[-1], None, steps + 1, self.rule)[1:], stamps)

    def preceding(self, stamps: Any, steps: int) -> Any:
        """The `steps` stamps before the first of `stamps`."""
        if self.unit != "rule":
            return self.moved(stamps[np.zeros(steps, np.intp)], np.arange(-steps, 0))
        import pandas as pd

        return _zoned(pd.date_range(None, _local(stamps)[0], steps + 1, self.rule)[:-1], stamps)


class Grid(NamedTuple):
    """The stamp of every step, the step of each stamp that was given, and their calendar."""

    stamps: Any
    places: Places
    calendar: Calendar | None = None


def grid_of(stamps: Any, dt: float | bool, name: str, gaps: bool = False) -> Grid:
    """Place sorted `stamps` on steps of `dt`. With `gaps`, some steps may have no stamp.

    With ``dt=True``, a lone stamp has a calendar only if it has a pandas frequency.
    """
    spans = np.diff(elapsed(stamps))
    if not (spans > 0).all():
        raise ValueError(
            f"{name} has duplicate rows at time {stamps[np.argmin(spans > 0) + 1]}; keep one row "
            "for each time stamp. If the clocks went back there, give the dates their time zone"
        )
    if dt is True and not len(spans):
        return Grid(stamps, np.zeros(1, np.intp), _calendar_of_frequency(stamps))
    fits = []
    for calendar, places in _fitting(stamps, spans, dt, gaps):
        if places[-1] < len(stamps):
            return Grid(stamps, places, calendar)
        fits.append((calendar, places))
    if fits and gaps:
        calendar, places = fits[0]
        # Stamps that are all several steps apart have another period, and not gaps.
        coarser = len(spans) > 2 and np.gcd.reduce(np.diff(places)) > 1
        empty = int(places[-1]) + 1 - len(stamps)
        if not coarser and empty <= max(_MOST_EMPTY_STEPS, _MOST_EMPTY_FOR_EACH * len(stamps)):
            steps = np.arange(places[-1] + 1)
            before = np.searchsorted(places, steps, side="right") - 1
            return Grid(calendar.moved(stamps[before], steps - places[before]), places, calendar)
    raise ValueError(f"{name} has {_problem(stamps, spans, dt)}")


def later_times(time: Times, dt: float | bool, steps: int) -> Times:
    """The `steps` stamps after the last of `time`, of the same kind and on the same calendar."""
    stamps: Any = time
    if isinstance(time, np.ndarray) and time.dtype.kind in "MmO":
        import pandas as pd

        stamps = pd.Index(time)
    following = _calendar_of(stamps, dt).following(stamps, steps)
    if isinstance(time, np.ndarray):
        return np.asarray(following)
    return with_frequency(following, getattr(stamps, "freq", None))


def earlier_times(stamps: Times, dt: float | bool, steps: int) -> Times:
    """The `steps` stamps before the first of `stamps`, on the same calendar."""
    return _calendar_of(stamps, dt).preceding(stamps, steps)


def _calendar_of(stamps: Any, dt: float | bool) -> Calendar:
    """The calendar on which `stamps` go on. Those of a stream may have left out a holiday."""
    for recent, gaps in (stamps, False), (stamps[-_ENOUGH_STAMPS:], False), (stamps, True):
        try:
            calendar = grid_of(recent, dt, "time", gaps).calendar
        except ValueError:
            continue
        if calendar is None and stamps.dtype.kind in "Mm":
            raise ValueError(
                "one time stamp does not tell when the next is due; release at least two steps, "
                "or give the query its sampling period as dt"
            )
        return calendar or Calendar("seconds", 1.0)
    # Someone else's response may have any times.
    return Calendar("seconds", _usual(np.diff(elapsed(stamps))) if dt is True else dt)


def _calendar_of_frequency(stamp: Any) -> Calendar | None:
    """That of an index with one stamp, if pandas knows its frequency."""
    if getattr(stamp, "freq", None) is None:
        return None
    import pandas as pd

    if stamp.dtype.kind == "m":
        return Calendar("seconds", stamp.freq.nanos / 1e9)
    several = pd.date_range(_local(stamp)[0], periods=_ENOUGH_STAMPS, freq=stamp.freq)
    return grid_of(several, True, "time").calendar


def without_zone(time: Times) -> tuple[Array, Any]:
    """`time` as a NumPy array, with dates in UTC, and its time zone or None."""
    if isinstance(time, np.ndarray) or getattr(time, "tz", None) is None:
        return np.asarray(time), None
    return np.asarray(time.tz_convert(None)), time.tz


def local_seconds(stamps: Any) -> Array | None:
    """Each date's local time in seconds since 1970, or None if `stamps` are no dates."""
    if getattr(stamps, "tz", None) is not None:
        stamps = stamps.tz_localize(None)
    if stamps is None or (dates := np.asarray(stamps)).dtype.kind != "M":
        return None
    return (dates.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def extents(stamps: Any, calendar: Calendar) -> tuple[Any, Any]:
    """The edges of the steps that `stamps` label, and their ends if some time is in no step.

    A stamp is the start of its step, unless it is the end of a month. Step k takes the times from
    ``edges[k]`` up to ``edges[k + 1]``, but a weekend or a night between two steps is in neither.
    """
    if calendar.unit == "months" and calendar.day in (_LAST_DAY, _LAST_BUSINESS_DAY):
        months = _local(stamps).astype("M8[M]") + _ONE_MONTH
        edges = np.append(months[0] - int(calendar.stride) * _ONE_MONTH, months)
        return _zoned(edges.astype("M8[s]"), stamps), None
    _question_period_ends(getattr(stamps, "freq", None))
    last = calendar.following(stamps, 1)
    edges = np.append(stamps, last) if isinstance(stamps, np.ndarray) else stamps.append(last)
    if calendar.unit == "business days":
        return edges, calendar._replace(unit="days").moved(stamps, np.ones(len(stamps), np.intp))
    if calendar.unit == "rule":
        usual = np.full(len(stamps), calendar.stride)
        ends = _zoned(later(stamps.tz_localize(None), usual), stamps)
        return edges, ends.where(np.diff(elapsed(edges)) > 1.5 * usual, edges[1:])
    return edges, None


def _question_period_ends(rule: Any) -> None:
    name = type(rule).__name__
    if name.endswith("End") or name.startswith("FY"):
        raise ValueError(
            f"timepts has the frequency {rule.freqstr}, whose stamps label the end of a period; "
            "give the time at which each step starts"
        )
    if name == "Week" and rule.weekday:
        warn(
            f"pandas labels a week of {rule.freqstr} by its last day, but each of timepts is "
            "taken as the start of a step. For weeks that end on those days, give "
            f"timepts.to_period({rule.freqstr!r}); for weeks that start there, use freq='7D'"
        )


def follows_by_calendar(last: float, first: Any, steps: int, dt: float, weekends: bool) -> bool:
    """Whether the date `first` is so many local days, business days or months after `last`.

    `last` is in seconds since 1970. `weekends` says that the series has had a step on one.
    """
    span = first.timestamp() - last
    days, nominal = round(span / DAY), steps * dt / DAY
    if dt < DAY or abs(span - days * DAY) > (_HOUR if first.tz else 0) + TOLERANCE * DAY:
        return False
    if days == nominal:
        return True
    day = np.datetime64(first.date())
    before = day - days * _ONE_DAY
    if dt == DAY and not weekends:
        return bool(np.is_busday([before, day]).all() and np.busday_count(before, day) == steps)
    months = int((day.astype("M8[M]") - before.astype("M8[M]")).astype(int))
    return 28 * months <= min(days, nominal) and max(days, nominal) <= 31 * months


def is_whole(number: float) -> bool:
    return 0 < number < math.inf and abs(number - round(number)) <= _WHOLE * number


def whole_steps_in(seconds: float, dt: float) -> int:
    """How many steps of `dt` it takes to last `seconds`."""
    steps = seconds / dt
    return max(round(steps) if is_whole(steps) else math.ceil(steps), 1)


def steps_covering(seconds: float, dt: float) -> int:
    """The most steps that a stay of `seconds` can touch.

    It can hold some steps whole, and reach into one more at each end. Steps of whole days may
    follow the local clock or be months, and can then be shorter than `dt`.
    """
    days = dt / DAY
    if not (days >= 1 and is_whole(days)):
        return whole_steps_in(seconds, dt) + 1
    seconds += _CLOCK_CHANGE
    steps = whole_steps_in(seconds, dt)
    if stride := _months_in(dt):
        # n months last at least 28 n days, and at least 30.4 n - 3.
        months = min(seconds / DAY / 28, (seconds / DAY + 3) / 30.4)
        steps = max(steps, math.ceil(months / stride))
    return steps + 1


def rounding(spans: Array, period: float) -> float:
    """How far a span may be from whole periods because stamps were written with few digits."""
    for unit in _ROUNDED_TO:
        if 4 * unit <= period and (np.abs(spans / unit - np.round(spans / unit)) < 1e-3).all():
            return 0.0 if abs(period / unit - round(period / unit)) < 1e-6 else 1.001 * unit
    return 0.0


def _fitting(
    stamps: Any, spans: Array, dt: float | bool, gaps: bool
) -> Iterator[tuple[Calendar, Places]]:
    """The calendars that `stamps` keep to, the likeliest first, each with the stamps' steps."""
    period = _usual(spans) if dt is True else float(dt)
    if stamps.dtype.kind == "M":
        rule, each = stamps.freq, np.arange(len(stamps))
        business = type(rule).__name__.endswith("BusinessDay") and abs(period - DAY) <= _HOUR
        if business and type(rule).__name__.startswith("Custom"):  # It knows the holidays.
            yield Calendar("rule", DAY, rule=rule), each
        if period >= DAY - _HOUR:
            yield from _by_local_date(stamps, period, dt is True, gaps, business)
        if rule is not None and dt is True and np.ptp(spans) > 0:
            yield Calendar("rule", period, rule=rule), each
    yield from _by_clock(stamps, spans, period, dt is True)


def _by_clock(
    stamps: Any, spans: Array, period: float, guessed: bool
) -> Iterator[tuple[Calendar, Places]]:
    counts = np.round(spans / period)
    if not (counts.min(initial=1) >= 1 and counts.sum() < 2**53):
        return
    slack = rounding(spans, period)
    if stamps.dtype.kind == "f":
        slack += min(2 * float(np.spacing(np.abs(stamps).max())), period / 4)
    if guessed:
        period = spans.sum() / counts.sum()
    errors, allowed = spans - counts * period, np.minimum(TOLERANCE * counts, 0.25) * period
    if (np.abs(errors) <= allowed + slack).all() and abs(errors.sum()) <= allowed.sum() + slack:
        yield Calendar("seconds", period), np.append(0, np.cumsum(counts)).astype(np.intp)


def _by_local_date(
    stamps: Any, period: float, guessed: bool, gaps: bool, business: bool
) -> Iterator[tuple[Calendar, Places]]:
    """Months, business days and days. `business` says that pandas calls them business days."""
    local = _local(stamps)
    days = local.astype("M8[D]")
    hour = np.sort(local - days)[(len(days) - 1) // 2]
    # A clock change that skips the usual hour moves that day's stamp.
    moved = local - days != hour
    if moved.any() and (_zoned(days[moved] + hour, stamps) != stamps[moved]).any():
        return

    def fit(unit: str, stride: int, counts: Any, day: int = 1) -> Iterator[tuple[Calendar, Places]]:
        if stride > 0 and not (counts % stride).any():
            yield Calendar(unit, stride, hour, day), (counts // stride).astype(np.intp)

    counts = (days - days[0]).astype(int)
    whole_weeks = not guessed and period % (7 * DAY) == 0 and not (counts % 7).any()
    if (stride := _months_in(period)) and not whole_weeks:
        months = days.astype("M8[M]")
        latest = int((days - months).max() // _ONE_DAY) + 1
        for day in (_LAST_DAY, latest, _LAST_BUSINESS_DAY):
            if (_day_of(months, day) == days).all():
                yield from fit("months", stride, (months - months[0]).astype(int), day)
    if abs(period - DAY) <= _HOUR and np.is_busday(days).all():
        worked = np.busday_count(days[0], days)
        # Where steps may be empty, a single silent weekend is an outage.
        if business or counts[-1] - worked[-1] > (2 if gaps and not guessed else 0):
            yield from fit("business days", 1, worked)
    stride = round(period / DAY)
    if abs(period - stride * DAY) <= (_HOUR if guessed else TOLERANCE * period):
        yield from fit("days", stride, counts)


def _months_in(period: float) -> int:
    """How many months can last `period` seconds, or 0."""
    stride = round(period / _MONTH)
    return stride if 28 * stride * DAY - _HOUR <= period <= 31 * stride * DAY + _HOUR else 0


def _day_of(months: NDArray[Any], day: int) -> NDArray[Any]:
    """That day of each month, or the last day of a month that is shorter."""
    ends = (months + _ONE_MONTH).astype("M8[D]") - _ONE_DAY
    if day == _LAST_BUSINESS_DAY:
        return np.busday_offset(ends, 0, roll="backward")
    return np.minimum(months.astype("M8[D]") + (day - 1) * _ONE_DAY, ends)


def _local(stamps: Any) -> NDArray[Any]:
    return (stamps if stamps.tz is None else stamps.tz_localize(None)).to_numpy()


def _zoned(local: Any, like: Any) -> Any:
    """Local dates in the zone of `like`. Of an hour that comes twice, the first is meant."""
    return type(like)(local, name=like.name).tz_localize(
        like.tz, ambiguous=np.ones(len(local), bool), nonexistent="shift_forward"
    )


def _usual(spans: Array) -> float:
    """The median keeps gaps out of the period, and the mean undoes the rounding of stamps."""
    median = np.sort(spans)[(len(spans) - 1) // 2]
    return float(spans[np.abs(spans - median) <= median / 4].mean())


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
