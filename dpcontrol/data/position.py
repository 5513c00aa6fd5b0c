"""Where a stream is in time, so that no step is published twice and a window keeps its length."""

from typing import Any, TypeAlias

import numpy as np

from ..core.checks import Array
from .calendars import DAY, TOLERANCE, follows_by_calendar, rounding
from .stamps import seconds, with_frequency

# JSON values; None until the stream has seen a time stamp or a row number. The keys are
#   time, step: the last stamp, in seconds if it was a date, and the number of its step;
#   end: where the last bin of timepts ended;
#   wall_end: the latest time on the local clock that any bin has held, in microseconds;
#   weekends: whether a stamp has fallen on one;
#   skips_weekends: whether the stamps have passed over one;
#   recent: what `require_cover` must know of the last steps;
#   utc_offset: that of the last date in seconds, or None if it had no time zone;
#   period: for `require_even`, the time from one step to the next;
#   numbered: whether a table has begun at another row than 0;
#   rows_ahead: the row number of a step, less the number of that step.
# Checkpoints of version 1 hold [time, step].
Position: TypeAlias = Any

_UNEVEN = 0.15  # Of a period. Months and local days differ by less.
_ONCE = "a step must not be skipped or published twice"


def follow(
    position: Position,
    done: int,
    dt: float | bool,
    stamps: Any,
    first_row: int | None,
    extent: tuple[float, float] | None,
) -> Position:
    """The position after a block, which must follow on from `done` steps and `position`.

    `extent` is where the steps of any timepts begin and stop, in seconds.
    """
    if isinstance(position, list | tuple):
        position = {"time": position[0], "step": position[1]}
    position = dict(position or {})
    require_same_clock(position, stamps)
    if stamps is not None and _overlaps(position, stamps, extent):
        raise ValueError(
            f"the step at time {stamps[0]} begins before the last one that was published ends, so "
            f"it is not the stream's next step; {_ONCE}"
        )
    if first_row is not None:
        if first_row and done and first_row != (row := _next_row(position, done, dt)):
            raise ValueError(
                f"data starts at row {first_row}, which is not the stream's next step, row {row}; "
                f"{_ONCE}"
            )
        position["rows_ahead"] = first_row - done
        if first_row:
            position["numbered"] = True
    elif not _follows(position, done, dt, stamps):
        raise ValueError(
            f"data starts at time {stamps[0]}, which is not the stream's next step; {_ONCE}. "
            "Pass the steps of an outage with stream.skip, and name in timepts= those at which "
            "there really were no rows"
        )
    if stamps is not None:
        if stamps.dtype.kind == "M":
            position |= _weekends(position, done, dt, stamps)
            position["utc_offset"] = _utc_offset(stamps[-1])
        end = extent and extent[1]
        position.update(time=float(seconds(stamps[-1:])[0]), step=done + len(stamps) - 1, end=end)
    return position


def _overlaps(position: dict[str, Any], stamps: Any, extent: tuple[float, float] | None) -> bool:
    """Whether a block could take a reading from a time that has been published."""
    end = position.get("end")
    if extent is not None:
        return extent[0] < end if end is not None else extent[0] <= position.get("time", -np.inf)
    if end is not None and isinstance(stamps, np.ndarray):
        # The last bin has left out the rows that precede its end only by rounding.
        end = min(end, float(np.float32(end))) if stamps.dtype == np.float32 else end
        end -= 4 * float(np.spacing(abs(end)))
    return end is not None and float(seconds(stamps[:1])[0]) < end


def require_same_clock(position: Position, stamps: Any) -> None:
    """Dates without a zone count as UTC, so giving them one could bring the same hours again."""
    if stamps is None or stamps.dtype.kind != "M" or "utc_offset" not in (position or ()):
        return
    before, now = position["utc_offset"], _utc_offset(stamps[0])
    if (before is None) != (now is None) and (before or now):
        raise ValueError(
            f"data has dates with{'out' if now is None else ''} a time zone, unlike the stream's "
            "earlier steps, so it is not clear which hours they mean; keep to one kind, or give "
            "both in UTC"
        )


def _utc_offset(date: Any) -> float | None:
    return None if date.tz is None else float(date.utcoffset().total_seconds())


def require_even(
    before: Position, position: Position, done: int, dt: float | bool, stamps: Any
) -> Position:
    """Refuse `stamps` that leave out time, such as a weekend, between steps that are neighbours."""
    times, known = seconds(stamps), before if isinstance(before, dict) else {}
    spans = np.diff(times)
    if "time" in known:
        spans = np.append((times[0] - known["time"]) / (done - known["step"]), spans)
    if not len(spans):
        return position
    is_stated = dt is not True and not isinstance(stamps, np.ndarray)  # Dates are dt seconds apart.
    period = dt if is_stated else known.get("period") or float(spans.min())
    if (np.abs(spans - period) > _UNEVEN * period).any():
        raise ValueError(
            f"the steps up to time {stamps[-1]} are not evenly spaced, but this design's prefilter "
            "undoes the plant, so it must see every step; to allow gaps, use dpc.two_stage"
        )
    return position | {"period": period}


def on_its_calendar(position: Position, dt: float | bool, stamps: Any) -> Any:
    """`stamps` marked as business days if the stream's are, which a short block cannot show."""
    known = position if isinstance(position, dict) else {}
    if not known.get("skips_weekends") or known.get("weekends") or stamps.dtype.kind != "M":
        return stamps
    return with_frequency(stamps, stamps.freq if stamps.freqstr == "C" else "B")


def require_cover(
    position: Position, done: int, dt: float, times: Any, lasting: bool, window: int, span: float
) -> Position:
    """Refuse steps that are so close that a stay of `span` seconds could touch over `window`.

    `times` are those of the steps after the first `done`: their starts if the steps are `lasting`,
    and otherwise the instants of the readings. The position keeps ``[step, time]`` for those recent
    steps that did not come `dt` after the one before, which gives the time of every recent step.
    """
    dated = not isinstance(times, np.ndarray)
    per_second = 1e6 if dated else 1.0  # Doubles hold whole microseconds since 1970 exactly.
    period, shortest = dt * per_second, span * per_second
    now = times.as_unit("us").asi8.astype(float) if dated else seconds(times)
    if dated:
        slack = 1e-3 if abs(period - round(period)) < 1e-3 else 2.0
    else:
        slack = 4 * float(np.spacing(max(abs(now[0]), abs(now[-1]), span)))
    steps = done + np.arange(len(now))
    marks = np.array(position.get("recent") or [[done, now[0]]], dtype=float)
    if (np.abs(now - _times_at(steps, marks[-1:], period)) > slack / 4).any():
        changed = np.append(True, np.diff(now) != period)
        marks = np.vstack([marks[marks[:, 0] < done], np.column_stack([steps, now])[changed]])
    # A stay that touches `window` + 1 steps holds all but two of them whole.
    apart = window - 1 if lasting else window
    short = now - _times_at(steps - apart, marks, period) < shortest * (1 - 1e-15) - slack
    if (short := short & (steps - apart >= marks[0, 0])).any():
        raise ValueError(
            f"the steps up to {times[int(short.argmax())]} are closer together than dt={dt:g} "
            f"seconds, so a stay as long as the query's window could touch more than its {window} "
            "steps; give timepts that are exactly dt apart, or give window as a number of steps"
        )
    first = max(int(np.searchsorted(marks[:, 0], steps[-1] - window, side="right")) - 1, 0)
    return position | {"recent": marks[first:].tolist()}


def _times_at(steps: Array, marks: Array, period: float) -> Array:
    step, time = marks[np.maximum(np.searchsorted(marks[:, 0], steps, side="right") - 1, 0)].T
    return time + (steps - step) * period


def _weekends(position: dict[str, Any], done: int, dt: float | bool, stamps: Any) -> dict[str, Any]:
    if position.get("weekends") or stamps.day_of_week.max() > 4:
        return {"weekends": True}
    times = seconds(stamps)
    if position.get("step") == done - 1:
        times = np.append(position["time"], times)
    skipped = dt == DAY and (np.diff(times) > 2.5 * DAY).any()
    return {"skips_weekends": True} if skipped else {}


def _next_row(position: dict[str, Any], done: int, dt: float | bool) -> int:
    if "rows_ahead" not in position and "time" in position and dt == 1:
        return done + round(position["time"] - position["step"])
    return done + int(position.get("rows_ahead", 0))


def _follows(position: dict[str, Any], done: int, dt: float | bool, stamps: Any) -> bool:
    first = float(seconds(stamps[:1])[0])
    if "time" not in position:
        # Picking rows out of a table turns its row numbers into plain integers.
        row = _next_row(position, done, dt)
        return not (position and stamps.dtype.kind in "iu") or first in (row, row * dt)
    last, steps = position["time"], done - int(position["step"])
    span, slack = first - last, 4 * float(np.spacing(abs(last)))
    if span <= 0:
        return False
    if stamps.dtype == np.float32:
        slack = min(2 * float(np.spacing(stamps[0])), span / 4)
    slack += TOLERANCE * span / steps + rounding(np.array([span]), span if dt is True else dt)
    if position.get("end") is not None and first < position["end"] - slack:
        return False
    if dt is True or abs(span - steps * dt) <= slack:
        return True
    if type(getattr(stamps, "freq", None)).__name__ == "CustomBusinessDay":  # It knows holidays.
        before = stamps[0] - steps * stamps.freq
        if dt == DAY and abs(before.timestamp() - last) <= slack:
            return True
    weekends = bool(position.get("weekends"))
    return stamps.dtype.kind == "M" and follows_by_calendar(last, stamps[0], steps, dt, weekends)
