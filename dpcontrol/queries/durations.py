"""Lengths of time, from text or a timedelta to seconds, and back to words."""

import datetime
import math
import re
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..data.calendars import DAY, is_whole

Duration: TypeAlias = str | datetime.timedelta | np.timedelta64

# Each unit's name, its seconds, and its other spellings. Months and years have no fixed length.
_UNITS = (
    ("week", Fraction(604800), "W w"),
    ("day", Fraction(86400), "D d"),
    ("hour", Fraction(3600), "h H hr hrs"),
    ("minute", Fraction(60), "min mins m T"),
    ("second", Fraction(1), "s S sec secs"),
    ("millisecond", Fraction(1, 10**3), "ms"),
    ("microsecond", Fraction(1, 10**6), "us"),
    ("nanosecond", Fraction(1, 10**9), "ns"),
)
_SECONDS = {
    spelling: length
    for name, length, others in _UNITS
    for spelling in (name, f"{name}s", *others.split())
}
_TERM = re.compile(r"\s*([0-9]{1,18}(?:\.[0-9]{0,18})?|\.[0-9]{1,18})?\s*([A-Za-z]+)\s*")


class Span(NamedTuple):
    """A window as it was saved: its `steps`, and the `seconds` that were asked for."""

    steps: int
    seconds: float


def is_duration(value: Any) -> bool:
    return isinstance(value, str | datetime.timedelta | np.timedelta64)


def seconds_in(name: str, duration: Duration) -> float:
    """The positive length of `duration`."""
    if isinstance(duration, str):
        seconds = _parsed(duration)
    elif isinstance(duration, np.timedelta64):
        unit, multiple = np.datetime_data(duration.dtype)
        seconds = _parsed(f"{int(duration.astype(np.int64)) * multiple}{unit}")
    else:
        whole = datetime.timedelta(duration.days, duration.seconds, duration.microseconds)
        nanoseconds = 1000 * (whole // whole.resolution) + getattr(duration, "nanoseconds", 0)
        seconds = Fraction(nanoseconds, 10**9)
    if not seconds > 0:
        raise ValueError(
            f"{name} must be a number or a positive duration, such as '30s', '15min', '1h', '1D' "
            f"or '1W', got {duration!r}; months and years vary in length, so give those in days "
            "or in steps"
        )
    return float(seconds)


def _parsed(text: str) -> Fraction:
    """Zero unless all of `text` is understood."""
    seconds, place = Fraction(0), 0
    while place < len(text):
        term = _TERM.match(text, place)
        if term is None or term[2] not in _SECONDS or (place and not term[1]):
            return Fraction(0)
        seconds, place = seconds + Fraction(term[1] or 1) * _SECONDS[term[2]], term.end()
    return seconds


def steps_in(name: str, duration: Duration, dt: float | bool) -> float:
    """How many periods `dt` make `duration`; perhaps not a whole number."""
    if dt is True:
        raise ValueError(
            f"{name} is a duration, but with dt=True a step has no known length; give {name} in "
            "steps, or give dt"
        )
    steps = seconds_in(name, duration) / dt
    if steps == math.inf:
        raise ValueError(f"{name} is too many steps of dt={dt:g} seconds; shorten it")
    return float(round(steps)) if is_whole(steps) else steps


def in_words(seconds: float) -> str:
    """Such as "one week" or "90 minutes"."""
    if seconds == DAY:
        return "24 hours"  # A day on the local clock may be longer.
    for name, length, _ in _UNITS:
        if is_whole(number := seconds / float(length)) and (length >= 1 or seconds < 1):
            return counted(round(number), name)
    return f"{seconds:g} seconds"


def counted(number: int, noun: str) -> str:
    return f"one {noun}" if number == 1 else f"{number} {noun}s"
