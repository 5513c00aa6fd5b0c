"""A released series summed over periods. This reads only the noisy channel."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array, whole
from ..core.evidence import Evidence
from ..data.bands import Band
from ..data.responses import Response
from ..estimation.learned import LearnedPostfilter, period_totals
from ..estimation.postfilter import Estimate
from ..queries.durations import is_duration, seconds_in, steps_in
from ..runtime.pipeline import Pipeline
from ..runtime.results import with_bands
from .offline import findings_of

_HOUR, _DAY = 3600.0, 86400.0
_FIRST_MONDAY = 4 * _DAY  # Of 1970.
_MONTHS = re.compile(r"\s*([1-9][0-9]{0,5})?\s*(?:([MQY])[SE]?|(month|quarter|year)s?)\s*")
_WEEKS = re.compile(r"[\s0-9]*(W|w|weeks?)\s*")


def totalled(pipeline: Pipeline, released: Any, period: Any) -> Response:
    if not isinstance(pipeline.postfilter, LearnedPostfilter):
        raise ValueError(
            "total is for the mechanism of a SeriesQuery; with a model, make the running sum one "
            "of its states, or publish a moving sum with a FilterQuery"
        )
    evidence = findings_of(released, pipeline).evidence
    starts = _period_starts(period, evidence, pipeline.dt)
    each_step = Estimate(released.y, np.broadcast_to(released._std, released.y.shape))
    found = period_totals(pipeline.postfilter, evidence, each_step, starts)
    totals = with_bands(pipeline, released._stamps[starts], found, "totals")
    (width, low, high), steps = totals._band, np.diff(starts, append=evidence.steps)
    totals._band = Band(width, low * steps, high * steps)
    return totals


def _period_starts(period: Any, evidence: Evidence, dt: float | bool) -> NDArray[np.intp]:
    """The first step of each period. A step belongs to the period in which it starts."""
    period = getattr(period, "freqstr", period)  # A pandas frequency.
    if not is_duration(period):
        return np.arange(0, evidence.steps, min(whole("period", period), evidence.steps))
    months, clock = isinstance(period, str) and _MONTHS.fullmatch(period), evidence.clock
    if clock is None:
        if months:
            raise ValueError(f"period={period!r} needs a release with dates; give it in steps")
        if not (steps := steps_in("period", period, dt)).is_integer():
            raise ValueError(
                f"period={period!r} is {steps:g} steps; without dates it must be a whole number"
            )
        return _period_starts(int(steps), evidence, dt)
    if months:
        unit = (months[2] or months[3][0]).upper()
        length = int(months[1] or 1) * {"M": 1, "Q": 3, "Y": 12}[unit]
        numbers = np.floor(clock).astype("M8[s]").astype("M8[M]").astype(np.int64)
        return _changes((numbers - numbers[0] // 12 * 12) // length)
    seconds = seconds_in("period", period)
    if dt is not True and seconds < dt * (1 - 1e-9):
        raise ValueError(f"period={period!r} is shorter than a step of {dt:g} seconds")
    origin = clock[0] // _DAY * _DAY
    if isinstance(period, str) and _WEEKS.fullmatch(period):
        origin -= (origin - _FIRST_MONDAY) % (7 * _DAY)
    numbers = np.floor((clock - origin + 1e-6) / seconds)
    if seconds > _HOUR:
        return _changes(numbers)
    # An hour that the clocks repeat is a period of its own.
    return np.flatnonzero(np.append(True, (np.diff(numbers) != 0) | (np.diff(clock) <= 0)))


def _changes(numbers: Array) -> NDArray[np.intp]:
    return np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=numbers[0] - 1))
