"""Time stamps: checking that they are regular and agree with the sampling period."""

from typing import Any

import numpy as np

from ..core.checks import Array

_DAY = 86400.0
_TOLERANCE = 1e-4  # Of a period; float32 and printed stamps jitter by about this much.


def seconds(stamps: Any) -> Array:
    """Numbers as they are; dates and durations of pandas in seconds."""
    if isinstance(stamps, np.ndarray):
        return stamps.astype(float)
    return stamps.asi8 / (np.timedelta64(1, "s") / np.timedelta64(1, stamps.unit))


def check_period(stamps: Any, dt: float | bool, name: str) -> None:
    """Refuse sorted `stamps` that repeat, are irregular, or contradict `dt`."""
    if len(stamps) < 2:
        return
    gaps = np.diff(seconds(stamps - stamps[0]))
    if not (gaps > 0).all():
        raise ValueError(
            f"{name} has duplicate or unordered rows at time {stamps[np.argmin(gaps > 0) + 1]}; "
            "keep one row for each time stamp, in order"
        )
    period = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    irregular = np.abs(gaps - period) > _TOLERANCE * period
    if irregular.any() and not _follows_calendar(stamps, period):
        at = int(np.argmax(irregular))
        raise ValueError(
            f"{name} has irregular time stamps: {stamps[at + 1]} follows {stamps[at]}, but the "
            f"usual period is {period:g}; resample to one period, with NaN in any gaps"
        )
    if dt is not True and abs(period - dt) > _TOLERANCE * dt:
        unit = "" if isinstance(stamps, np.ndarray) else " seconds"
        raise ValueError(
            f"{name} has a sampling period of {period:g}{unit}, but the query has dt={dt:g}; "
            f"resample the data, or model it with dt={period:g} or dt=True"
        )


def _follows_calendar(stamps: Any, period: float) -> bool:
    """Local days, months and years are regular although their lengths differ."""
    if period < _DAY * 23 / 24 or not hasattr(stamps, "tz"):
        return False
    local = stamps.tz_localize(None)
    if len(set(np.diff(local.asi8))) == 1:
        return True
    same_day = local.day.nunique() == 1 or local.is_month_end.all()
    return bool(same_day and len(set(np.diff(12 * local.year + local.month))) == 1)


def check_follows(stamps: Any, last: float, steps: int, dt: float | bool) -> None:
    """Refuse a block unless it starts `steps` periods after the stamp `last`."""
    gap = float(seconds(stamps[:1])[0]) - last
    clock_change = 3600.0 if dt >= _DAY and getattr(stamps, "tz", None) else 0.0
    tolerance = _TOLERANCE * dt + clock_change + 4 * np.spacing(abs(last))
    if gap <= 0 or (dt is not True and abs(gap - steps * dt) > tolerance):
        raise ValueError(
            f"data starts at time {stamps[0]}, which is not the stream's next step; "
            "a step must not be skipped or published twice"
        )
