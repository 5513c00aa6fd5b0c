"""A series: anything that one participant does at `window` steps is hidden.

At each step a participant sends one clipped reading to one group's rows, or nothing. Whatever the
block holds, `SeriesRule` can send nothing else, so the bound needs no assumption on the readings.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import arb
from numpy.typing import NDArray

from ..balls import above, precision
from ..blocks import INFINITE, MISSING, UNGROUPED, Fault, Tile, first_fault
from ..checks import Array, frozen
from ..clipping import clipped, fill_gaps, with_zero
from ..compiler import kernels
from ..errors import DesignError, PrivateRefusalError
from ..sparse import entries, largest_column
from ..sums.blocks import add_block
from ..sums.rounding import Intake
from ..sums.rows import RowRule
from ..systems import Matrices
from .base import NOTHING, Contribution, Delivery, ResponseBounds, Sent

Indices = NDArray[np.int64]

_NO_GROUPS = np.zeros((0, 0), dtype=np.int64)


@dataclass(frozen=True)
class SeriesRule:
    """At each step a participant sends ``clip(reading, low, high) - middle`` to their group's row.

    With a `weight`, each group has a second row, to which they send that. All their other rows are
    zero. Someone who is `optional` may be absent, or in no group, and then sends zeros only. A
    reading that is not finite counts as absent.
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

    @property
    def clip(self) -> Array:
        return np.array([[self.low], [self.high]])

    def signals(self, readings: Array, groups: Indices | None) -> Array:
        """The (participants, width, time) values for (participants, time) readings and groups."""
        sent = np.zeros((len(readings), self.groups, self.rows, readings.shape[1]))
        groups = np.zeros(readings.shape, dtype=np.int64) if groups is None else groups
        who, when = np.nonzero(np.isfinite(readings) & (groups >= 0) & (groups < self.groups))
        where = groups[who, when]
        sent[who, where, 0, when] = clipped(readings[None, who, when], self.clip)[0] - self.middle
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


class Window(Contribution):
    """At most `size` participants at one step, who follow `rule`.

    If their presence is `hidden`, the only refusal that depends on the data is for passing `size`.
    `combine` says how one participant's rows within a step become a reading.
    """

    signals, shares_one_grid = 1, True
    hides_moves = True  # Whether adjacent data may put the participant in different groups.

    def __init__(
        self, rule: SeriesRule, window: int, size: int, hidden: bool, combine: str = "mean"
    ) -> None:
        self.rule, self.window, self.size, self.hidden = rule, window, size, hidden
        self.width, self.rows = rule.width, RowRule(rule.clip, combine)
        ranges = np.array([rule.ends, (rule.weight or 0.0,) * 2][: rule.rows]).T
        if rule.optional or rule.groups > 1:
            ranges = with_zero(ranges)
        self.sent_range = frozen(np.tile(ranges, rule.groups))
        self.directions = frozen(
            np.eye(rule.width, 1)
        )  # No response is used: ask for the cheapest.

    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds | None, norm: int, horizon: int | None
    ) -> float:
        """In l1 the steps' changes add up, and in l2 their squares do."""
        with precision():
            change = self._step_change(prefilter, norm)
            if norm == 1:
                return above(change * min(self.window, horizon or math.inf))
            return above(change * arb(self.window).sqrt())

    def send(self, memory: None, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        block, fill, first = delivery
        require_no_fill(fill, self.hidden)
        if not self.rule.optional:
            # Each sends a clipped reading. Any value in the range may be sent, so residuals, which
            # could reach just beyond it, are left out.
            block.accepted(add_block(block, intake, fill, totals, residuals=False), first)
            return NOTHING
        reducer = _ByGroup(self.rule, intake, self.hidden, fill, block.steps)
        total = block.accepted(block.reduce(reducer), first)
        require_room(total.present, self.size, block.name)
        intake.merge(total.totals, totals)
        return NOTHING

    def alone(self) -> "Window":
        return Window(self.rule, self.window, 1, self.hidden, self.rows.combine)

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
        rule = self.rule
        gains = self._gains(prefilter, norm)
        a, b = rule.ends
        reading = arb(gains[0]) * max(abs(a), abs(b))
        weight = arb(gains[-1]) * (rule.weight or 0.0)
        length = reading + weight if norm == 1 else (reading**2 + weight**2).sqrt()
        cases = [arb(gains[0]) * (arb(b) - a)]
        if rule.optional:
            cases.append(length)
        if rule.groups > 1 and self.hides_moves:
            cases.append(length * (2 if norm == 1 else arb(2).sqrt()))
        return arb(max(map(above, cases)))

    def _gains(self, prefilter: Matrices, norm: int) -> list[float]:
        """The largest gain, over the groups, on each of a group's rows. Smaller changes less.

        A participant who has one row for good sends a multiple of one column. The prefilter may
        then be any matrix, such as one with a row for the total, and that column's norm is p.
        """
        rule, (rows, columns, _) = self.rule, entries(prefilter.D)
        is_static = not len(prefilter.A) and prefilter.D.shape[1] == rule.width
        if is_static and rule.rows == 1 and not self.hides_moves:
            return [largest_column(prefilter.D, norm)]
        if not is_static or prefilter.D.shape[0] != rule.width or (rows != columns).any():
            raise DesignError(
                "a SeriesQuery with a window is certified only for a prefilter that scales each "
                "signal by itself; filter after the noise, where it costs nothing"
            )
        gains = np.abs(prefilter.D.diagonal()).reshape(rule.groups, -1)
        return [float(gain) for gain in gains.max(axis=0)]


def require_no_fill(fill: Array | None, hidden: bool) -> None:
    if fill is not None and hidden:
        raise ValueError(
            "with count=None a gap means that the participant is absent, and filling it would "
            "show who is in the data at all; leave missing= out"
        )


def require_room(present: Array, size: int, name: str) -> None:
    """The grid was planned for no more than `size` participants at one step."""
    if present.max(initial=0) > size:
        raise PrivateRefusalError(
            f"{name} has more than max_count={size} participants at one step; raise max_count in "
            "the query. This refusal depends on the data, so do not publish it"
        )


class _GroupTotals(NamedTuple):
    """The exact totals, and how many sent something at each step."""

    totals: Array
    present: Array


class _ByGroup(NamedTuple):
    """A `Reducer` of what `rule` sends over `steps` steps."""

    rule: SeriesRule
    intake: Intake
    hidden: bool
    fill: Array | None
    steps: int

    def start(self) -> _GroupTotals:
        return _GroupTotals(np.zeros((2, self.rule.width, self.steps)), np.zeros(self.steps))

    def add(self, total: _GroupTotals, tile: Tile) -> Fault | None:
        values = tile.values if self.hidden else self._complete(tile)
        if isinstance(values, Fault):
            return values
        self.rule.add(values[:, 0], tile.groups, tile.first, self.intake, *total)
        return None

    def _complete(self, tile: Tile) -> Array | Fault:
        """With a fixed count, each participant must have a reading and a group at every step."""
        if (infinite := np.isinf(tile.values)).any():
            return first_fault(INFINITE, infinite)
        gaps = np.isnan(tile.values)
        if tile.groups is not None and (ungrouped := ~gaps & (tile.groups < 0)[:, None]).any():
            return first_fault(UNGROUPED, ungrouped, private=True)
        if not gaps.any():
            return tile.values
        if self.fill is None:
            return first_fault(MISSING, gaps)
        return fill_gaps(tile.values, self.fill)[0]

    def merge(self, part: _GroupTotals, total: _GroupTotals) -> None:
        self.intake.merge(part.totals, total.totals)
        total.present[:] += part.present
