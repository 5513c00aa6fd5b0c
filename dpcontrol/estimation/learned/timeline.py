"""Where each step lies in time: by its number, and on the local calendar.

People keep to the clock on the wall. So a daily or weekly season skips ahead when the clocks go
forward or a weekend is left out, and repeats an hour when they go back.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array

Positions = NDArray[np.int64]

DAY = 86400.0


class Bookmark(NamedTuple):
    """How far a stream has come. Positions are on the local calendar, in steps."""

    steps: int = 0
    measured: int = 0  # The steps that were not lost.
    position: int = -1  # That of the last step.
    reached: int = -1  # The highest position so far.
    origin: float | None = None  # The local time of position 0 in seconds, once a stamp is seen.


class Timeline(NamedTuple):
    """A block's steps, and the bookmark `before` them."""

    before: Bookmark
    lost: NDArray[np.bool_]
    positions: Positions
    reached: Positions  # The highest position before each step, and then after the last.

    @property
    def measured(self) -> Positions:
        """How many steps have been measured, up to and including each."""
        return self.before.measured + np.cumsum(~self.lost)

    def averaging(self, slowest: float) -> Array:
        """The rates of a plain mean of the measured steps, which later forgets at `slowest`."""
        return np.maximum(1 / np.maximum(self.measured, 1), slowest)

    def by_number(self) -> tuple[Positions, Positions]:
        """`positions` and `reached` for a season that ignores the calendar."""
        numbers = np.arange(self.before.steps - 1, self.before.steps + len(self.lost))
        return numbers[1:], numbers

    def reversed(self) -> "Timeline":
        """The same steps for a pass that starts afresh at the last."""
        return advance(Bookmark(), self.lost[::-1].copy())[0]


def advance(
    before: Bookmark, lost: NDArray[np.bool_], clock: Array | None = None, dt: float = 1.0
) -> tuple[Timeline, Bookmark]:
    """The timeline of a block with these local times in seconds, and the bookmark after it."""
    steps, origin = len(lost), before.origin
    if clock is None:
        reached = np.arange(before.position, before.position + steps + 1)
    else:
        if origin is None:
            origin = float(clock[0]) - (before.position + 1) * dt
        # A clock change may be half a step. The rounding of floats must not decide that tie.
        reached = np.append(0, np.floor((clock - origin) / dt + 0.501).astype(np.int64))
    positions = reached[1:].copy()
    reached[0] = before.reached
    np.maximum.accumulate(reached, out=reached)
    measured = before.measured + steps - int(np.count_nonzero(lost))
    after = Bookmark(before.steps + steps, measured, int(positions[-1]), int(reached[-1]), origin)
    return Timeline(before, lost, positions, reached), after


def is_calendar_period(period: float, dt: float | bool) -> bool:
    """Whether `period` steps are a day or an even part of one, 1, 2 or 4 weeks, or a year.

    Other periods count steps, so 5, 21 and 252 are a week, a month and a year of business days.
    """
    if dt is True or dt > DAY:
        return False
    days = round(period * dt / DAY, 9)
    return days in (7, 14, 28) or 364 <= days <= 366 or (days > 0 and round(1 / days, 4) % 1 == 0)
