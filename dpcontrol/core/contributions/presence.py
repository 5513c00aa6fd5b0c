"""Participants who enter and leave, at times that are public.

Each sends their clipped readings of the steps t, t - 1, ..., t - lags side by side, or zeros unless
they were present at all of those steps. A matrix [M0 M1 ...] on these lagged readings gives
``m[t] (M0 y[t] + M1 y[t-1] + ...)``, where m is 0 or 1 and is the same in adjacent data. So the
change is that of an FIR filter with some steps left out, and the filter's gain bounds it for every
pattern of presence.
"""

from typing import Any

import numpy as np

from ..adjacency import Adjacency
from ..checks import Array
from ..clipping import with_zero
from ..presence.roster import LaggedSum, Roster
from ..sums.rounding import Intake
from ..sums.rows import RowRule
from ..systems import Matrices, static
from .base import Contribution, Delivery, ResponseBounds, Sent
from .readings import not_bounded_in_l1


class LaggedReadings(Contribution):
    """At most `size` participants at one step, whose readings reach `lags` steps back."""

    reports = "flows"

    def __init__(self, adjacency: Adjacency, lags: int, size: int) -> None:
        self.adjacency, self.lags, self.size = adjacency, lags, size
        self.signals, clip = len(adjacency.directions), adjacency.clip
        self.width = (lags + 1) * self.signals
        self.rows = RowRule(clip, by_signal=not adjacency.lets_signals_cancel)
        self.directions = np.eye(self.width)
        self.sent_range = None if clip is None else with_zero(np.tile(clip, lags + 1))
        self._sum = LaggedSum(self.signals, clip, lags, size)

    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds, norm: int, horizon: int | None
    ) -> float:
        if norm == 1:
            raise not_bounded_in_l1(2)
        if len(prefilter.A):
            return np.inf
        return self.adjacency.sensitivity_through(self.as_filter(prefilter))

    def as_filter(self, prefilter: Matrices) -> Matrices:
        """What a matrix on the lagged readings does for someone who is always there."""
        held = self.lags * self.signals
        now, earlier = np.hsplit(prefilter.D, [self.signals])
        return Matrices(np.eye(held, k=-self.signals), np.eye(held, self.signals), earlier, now)

    def send(self, memory: Roster, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        roster, flows, late = self._sum.add(memory, delivery.block, delivery.first, intake, totals)
        return Sent(roster, flows=flows, offsets=late)

    def skip(self, memory: Roster, steps: int, prefilter: Matrices) -> Sent:
        roster, flows, _ = self._sum.skip(memory, steps)
        return Sent(roster, flows=flows)

    def alone(self) -> "LaggedReadings":
        return LaggedReadings(self.adjacency, self.lags, 1)

    def start(self) -> Roster:
        return self._sum.start()

    def saved(self, memory: Roster) -> Any:
        return self._sum.saved(memory)

    def resumed(self, saved: Any) -> Roster:
        return self._sum.resumed(saved)


def on_lagged_readings(mixing: Array, taps: Array) -> Matrices:
    """The matrix that applies each signal's (lags + 1, signals) `taps`, and then `mixing`."""
    return static(np.hstack([mixing * row for row in taps]))
