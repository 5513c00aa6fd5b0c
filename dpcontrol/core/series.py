"""What one participant of a series sends, and the most that `window` steps of it can change."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import arb
from numpy.typing import NDArray

from .balls import above, precision
from .checks import Array, frozen
from .compiler import kernels
from .errors import DesignError
from .gains.fir import FirResponse
from .gains.response import Response
from .sums.rounding import Intake
from .systems import Matrices

Indices = NDArray[np.int64]

_NO_GROUPS = np.zeros((0, 0), dtype=np.int64)


@dataclass(frozen=True)
class Sending:
    """At each step a participant sends ``clip(reading, low, high) - middle`` to their group's row.

    With a `weight`, each group has a second row, to which they send that. All their other rows are
    zero. Someone who is `optional` may be absent, or in no group, and then sends zeros only.
    To count participants, let `low` and `high` be 1.
    """

    low: float
    high: float
    middle: float = 0.0
    weight: float | None = None
    groups: int = 1
    optional: bool = False

    @property
    def rows(self) -> int:
        """The rows of one group."""
        return 1 if self.weight is None else 2

    @property
    def width(self) -> int:
        return self.groups * self.rows

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the most that is sent for a reading.

        The subtraction rounds, here exactly as it does on data. Rounding keeps the order of
        numbers, so no reading gives a value outside these two, and no margin is needed.
        """
        return self.low - self.middle, self.high - self.middle

    def signals(self, readings: Array, groups: Indices | None) -> Array:
        """The (participants, width, time) values for (participants, time) readings and groups."""
        sent = np.zeros((len(readings), self.groups, self.rows, readings.shape[1]))
        groups = np.zeros(readings.shape, dtype=np.int64) if groups is None else groups
        who, when = np.nonzero(~np.isnan(readings) & (groups >= 0) & (groups < self.groups))
        where = groups[who, when]
        sent[who, where, 0, when] = np.clip(readings[who, when], self.low, self.high) - self.middle
        if self.weight is not None:
            sent[who, where, 1, when] = self.weight
        return sent.reshape(len(readings), self.width, readings.shape[1])

    def add(
        self,
        readings: Array,
        groups: Indices | None,
        first: int,
        intake: Intake,
        totals: Array,
        present: Array,
    ) -> None:
        """Do what ``intake.add(self.signals(readings, groups), totals)`` does, from step `first`.

        The zeros are never formed. `present` counts those who send something at each step.
        """
        steps = len(present)
        if not (
            totals.shape == (2, self.width, steps)
            and 0 <= first <= steps - readings.shape[1]
            and (self.groups == 1 if groups is None else groups.shape == readings.shape)
        ):  # The kernels check no index.
            raise ValueError("the readings, their groups and the totals do not fit together")
        compiled = kernels("core.groups")
        rule = np.array([self.low, self.high, self.middle, self.weight or 0.0])
        compiled.add_sent(
            np.require(readings, float, ["C", "A"]),
            _NO_GROUPS if groups is None else np.require(groups, np.int64, ["C", "A"]),
            rule, self.rows, first, *intake.grids[0], totals, present,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class WindowAdjacency:
    """One participant sends anything else that `sending` allows, at any `window` steps.

    This covers only signals that `sending` made: `clip` alone would let one participant fill the
    rows of every group.
    """

    sending: Sending
    window: int

    @cached_property
    def clip(self) -> Array:
        sending = self.sending
        ranges = np.array([sending.ends, (sending.weight or 0.0,) * 2][: sending.rows])
        if sending.optional or sending.groups > 1:
            ranges = np.column_stack([np.minimum(ranges[:, 0], 0), np.maximum(ranges[:, 1], 0)])
        return frozen(np.tile(ranges.T, sending.groups))

    @cached_property
    def deviation(self) -> Array:
        """No response is used here, so ask for the cheapest."""
        return frozen(np.eye(self.sending.width, 1))

    def change_through(
        self, prefilter: Matrices, response: Response | FirResponse | None = None
    ) -> float:
        """An upper bound on the l2 change. The squares of the steps' changes add up."""
        with precision():
            return above(self._step_change(prefilter, 2) * arb(self.window).sqrt())

    def absolute_change_through(self, prefilter: Matrices, horizon: int | None = None) -> float:
        """An upper bound on the l1 change. The steps' changes add up."""
        with precision():
            return above(self._step_change(prefilter, 1) * min(self.window, horizon or math.inf))

    def _step_change(self, prefilter: Matrices, norm: int) -> arb:
        """The most that the output can change at one step.

        With gains p and q on a group's rows, the output is ``(p x, q w)`` in one group's rows, for
        x from a to b, or it is zero. Between two such outputs there are three cases:

        - The group is the same. The weights cancel, which leaves at most ``p (b - a)``.
        - One is zero. That leaves the other, of length at most ``c = |(p max(|a|, |b|), q w)|``.
        - The groups differ. No row is shared, so that is two such vectors end to end:
          ``sqrt(2) c`` in l2, and ``2 c`` in l1.

        No case covers the others: for readings from -1 to 1 in l2, the first is the largest.
        """
        sending = self.sending
        gains = self._gains(prefilter)
        a, b = sending.ends
        reading = arb(gains[0]) * max(abs(a), abs(b))
        weight = arb(gains[-1]) * (sending.weight or 0.0)
        length = reading + weight if norm == 1 else (reading**2 + weight**2).sqrt()
        cases = [arb(gains[0]) * (arb(b) - a)]
        if sending.optional:
            cases.append(length)
        if sending.groups > 1:
            cases.append(length * (2 if norm == 1 else arb(2).sqrt()))
        return arb(max(map(above, cases)))

    def _gains(self, prefilter: Matrices) -> list[float]:
        """The largest gain, over the groups, on each of a group's rows. Smaller changes less."""
        gains, width = np.diagonal(prefilter.D), self.sending.width
        if (
            len(prefilter.A)
            or prefilter.D.shape != (width, width)
            or np.count_nonzero(prefilter.D) != np.count_nonzero(gains)
        ):
            raise DesignError(
                "a SeriesQuery with a window is certified only for a prefilter that scales each "
                "signal by itself; filter after the noise, where it costs nothing"
            )
        return [float(gain) for gain in np.abs(gains).reshape(self.sending.groups, -1).max(axis=0)]
