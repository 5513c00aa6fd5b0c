"""The time stamps that follow a series, by the clock or by the calendar."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..core.checks import Array

if TYPE_CHECKING:
    import pandas as pd

# Numbers, datetime64 or timedelta64; or an index, which can also hold a time zone.
Times: TypeAlias = "Array | pd.Index"

_SECOND, _DAY = np.timedelta64(1, "s"), np.timedelta64(1, "D")
_SHORTEST_DAY = 23 * 3600.0  # Seconds, when the clocks go forward.


def without_zone(time: Times) -> tuple[Array, Any]:
    """`time` as a NumPy array, with dates in UTC, and its time zone or None."""
    if isinstance(time, np.ndarray) or getattr(time, "tz", None) is None:
        return np.asarray(time), None
    return np.asarray(time.tz_convert(None)), time.tz


def later_times(time: Times, dt: float | bool, steps: int) -> Times:
    """The `steps` stamps after the last of `time`, of the same kind.

    Days keep their local hour across a clock change, months keep their day or their end, and
    weekends are skipped if `time` skips them. With ``dt=True`` the period is that of `time`.
    """
    if isinstance(time, np.ndarray) and time.dtype == object:  # Dates with a time zone.
        import pandas as pd

        time = pd.Index(time)
    stamps, zone = without_zone(time)
    ahead = np.arange(1, steps + 1)
    period = _period(stamps, dt)
    if stamps.dtype.kind not in "Mm":
        whole = stamps.dtype.kind in "iu" and period.is_integer()
        return stamps[-1].item() + ahead * (int(period) if whole else period)

    index: Any = None if isinstance(time, np.ndarray) else time
    later = None
    if stamps.dtype.kind == "M" and period >= _SHORTEST_DAY:
        local = stamps if zone is None else np.asarray(index.tz_localize(None))
        later = _by_calendar(local, period, ahead, getattr(index, "freq", None))
    on_local_clock = later is not None
    if later is None:
        later = _by_clock(stamps[-1], period * ahead)
    if index is None:
        return later
    result = type(index)(later, name=index.name)
    if zone is None:
        return result
    if on_local_clock:
        return result.tz_localize(zone, ambiguous=np.ones(steps, bool), nonexistent="shift_forward")
    return result.tz_localize("UTC").tz_convert(zone)


def _period(stamps: Array, dt: float | bool) -> float:
    """In seconds, for dates and durations."""
    if dt is not True:
        return float(dt)
    dated = stamps.dtype.kind in "Mm"
    if len(stamps) < 2:
        if dated:
            raise ValueError(
                "one time stamp does not tell when the next is due; release at least two steps, "
                "or give the query its sampling period as dt"
            )
        return 1.0
    gaps = np.diff(_in_fixed_units(stamps)) / _SECOND if dated else np.diff(stamps).astype(float)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    # The mean undoes the rounding of stamps; the median keeps weekends and gaps out of it.
    return float(gaps[np.abs(gaps - usual) <= usual / 4].mean())


def _in_fixed_units(stamps: Array) -> Array:
    """NumPy's months and years have no length in seconds."""
    return stamps.astype("M8[D]") if stamps.dtype in ("M8[M]", "M8[Y]") else stamps


def _by_clock(last: Any, seconds: Array) -> Array:
    for unit, per_second in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        ticks = seconds * per_second
        if unit == "ns" or np.allclose(ticks, ticks.round(), rtol=1e-14, atol=0):
            break
    return last + ticks.round().astype(f"m8[{unit}]")


def _by_calendar(local: Array, period: float, ahead: Array, rule: Any) -> Array | None:
    """The next local dates, or None if `local` follows the clock and not the calendar."""
    if rule is not None and not rule.rule_code.endswith(("h", "min", "s")):
        import pandas as pd

        return np.asarray(pd.date_range(local[-1], periods=len(ahead) + 1, freq=rule)[1:])
    days = local.astype("M8[D]")
    hours, length = _in_fixed_units(local) - days, period / 86400
    hour = hours[-1]
    # Stamps that are evenly spaced in UTC move with the clocks and stay moved. A midnight that a
    # clock change skips moves a single stamp.
    moved = hours != hour
    if moved[0] or (moved[1:] & moved[:-1]).any():
        return None
    if (by_month := _by_month(days, length, ahead)) is not None:
        return by_month + hour
    if abs(length - round(length)) > 1.001 / 24 or (len(days) == 1 and not length.is_integer()):
        return None
    if round(length) == 1 and np.is_busday(days).all():
        weekend_days = (days[-1] - days[0]) / _DAY - np.busday_count(days[0], days[-1])
        if weekend_days:
            return np.busday_offset(days[-1], ahead) + hour
    return days[-1] + ahead * round(length) * _DAY + hour


def _by_month(days: Array, length: float, ahead: Array) -> Array | None:
    """Whole months on, if `days` keep to one day of the month or to its end."""
    stride = round(length / 30.4375)
    if stride == 0 or not 28 * stride <= length <= 31 * stride:
        return None
    if length % 7 == 0 and (np.diff(days) / _DAY == length).all():
        return None  # Whole weeks.
    months = days.astype("M8[M]")
    into = days - months.astype("M8[D]")
    at_end = (days + _DAY).astype("M8[M]") != months
    if not ((into == into.max()) | at_end).all():
        return None
    later = months[-1] + (ahead * stride).astype("m8[M]")
    ends = (later + np.timedelta64(1, "M")).astype("M8[D]") - _DAY
    return ends if at_end.all() else np.minimum(later.astype("M8[D]") + into.max(), ends)
