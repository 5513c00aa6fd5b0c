"""Where a stream is in time, so that no step is published twice."""

from typing import Any, TypeAlias

import numpy as np

from .stamps import DAY, TOLERANCE, rounding, seconds

# JSON values; None until the stream has seen a time stamp or a row number. The keys are
#   time, step: the last stamp, in seconds if it was a date, and the number of its step;
#   end: where the last bin of timepts ended;
#   weekends: whether a stamp has fallen on one;
#   rows_ahead: the row number of a step, less the number of that step.
# Checkpoints of version 1 hold [time, step].
Position: TypeAlias = Any

_ONCE = "a step must not be skipped or published twice"


def follow(
    position: Position,
    done: int,
    dt: float | bool,
    stamps: Any,
    first_row: int | None,
    end: float | None,
) -> Position:
    """The position after a block, which must follow on from `done` steps and `position`."""
    if isinstance(position, list | tuple):
        position = {"time": position[0], "step": position[1]}
    position = dict(position or {})
    if first_row is not None:
        if first_row and done and first_row != (row := _next_row(position, done, dt)):
            raise ValueError(
                f"data starts at row {first_row}, which is not the stream's next step, row {row}; "
                f"{_ONCE}"
            )
        position["rows_ahead"] = first_row - done
    elif not _follows(position, done, dt, stamps):
        raise ValueError(
            f"data starts at time {stamps[0]}, which is not the stream's next step; {_ONCE}. "
            "To publish steps that have no rows, name them in timepts="
        )
    if stamps is not None:
        position.update(time=float(seconds(stamps[-1:])[0]), step=done + len(stamps) - 1, end=end)
        if stamps.dtype.kind == "M" and stamps.day_of_week.max() > 4:
            position["weekends"] = True
    return position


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
    return stamps.dtype.kind == "M" and dt >= DAY and _by_calendar(position, steps, dt, stamps[0])


def _by_calendar(position: dict[str, Any], steps: int, dt: float, first: Any) -> bool:
    """Whether `first` is the right number of local days, business days or months on."""
    span = first.timestamp() - position["time"]
    days = round(span / DAY)
    if abs(span - days * DAY) > (3600 if first.tz else 0) + TOLERANCE * DAY:
        return False
    if days == steps * dt / DAY:
        return True
    day = np.datetime64(first.date())
    before = day - np.timedelta64(days, "D")
    if dt == DAY and not position.get("weekends"):
        return bool(np.is_busday([before, day]).all() and np.busday_count(before, day) == steps)
    months = int((day.astype("M8[M]") - before.astype("M8[M]")).astype(int))
    return 28 * months <= min(days, steps * dt / DAY) and max(days, steps * dt / DAY) <= 31 * months
