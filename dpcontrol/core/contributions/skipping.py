"""A fixed number of participants, all of whom may lack a signal at some steps, which is public.

Such a signal is sent as zero. That shrinks its change to nothing, which the adjacency's `deviation`
covers unless it relies on readings that change exactly as the model says. Then a prefilter G may
count on two signals' changes to cancel, and one of them alone can move the channel further.

So at a step at which the diagonal M keeps only some signals, those are also scaled by a weight w
for which the sensitivity of ``w G M`` is at most that of G. G has no states, so the squared changes
of the steps add up, and every step obeys the same bound. The weight is a power of two, which
scales the exact sums without rounding, and only shrinks the rounding of the readings.
"""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..adjacency import Adjacency
from ..blocks import Block, Fault, Tile
from ..checks import Array
from ..sums.blocks import add_values
from ..sums.rounding import Intake
from ..systems import Matrices, static
from .base import NOTHING, Delivery, ResponseBounds, Sent
from .readings import Readings

_MOST_HALVINGS = 60  # Where more would be needed, all signals are left out.
_FINEST_GRID = 2.0**-1000  # On a finer one, a weight could round the sums.


def skips(fill: Array | None) -> bool:
    """``missing="skip"`` is a fill of NaN, which any sum that cannot skip refuses."""
    return fill is not None and math.isnan(fill[0])


def mixes_signals(mixing: Array) -> bool:
    """Whether any row of this matrix reads more than one signal."""
    return bool(np.count_nonzero(mixing, axis=1).max(initial=0) > 1)


class SkippableReadings(Readings):
    """`Readings` for the prefilter that is the matrix `mixing`."""

    skips_signals = True

    def __init__(self, adjacency: Adjacency, size: int, mixing: Array) -> None:
        super().__init__(adjacency, size)
        self._mixing = mixing[mixing.any(axis=1)]
        self._halvings: dict[bytes, int] = {}
        self.rows = self.rows._replace(by_signal=not adjacency.lets_signals_cancel)

    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds, norm: int, horizon: int | None
    ) -> float:
        used = prefilter.D[prefilter.D.any(axis=1)]
        if len(prefilter.A) or not np.array_equal(used, self._mixing):
            return math.inf
        change = super().sensitivity(prefilter, response, norm, horizon)
        return max(change, self._allowed) if self._may_turn else change

    def send(self, memory: None, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        if not skips(delivery.fill):
            return Readings.send(self, memory, delivery, intake, totals)
        gaps = add_skipping(delivery.block, delivery.first, intake, totals)
        if gaps is None or not self._may_turn:
            return NOTHING if gaps is None else Sent(gaps=gaps)
        patterns, which = np.unique(gaps, axis=1, return_inverse=True)
        halvings = np.array([self._halvings_for(pattern) for pattern in patterns.T])[which.ravel()]
        blanked = halvings > (_MOST_HALVINGS if intake.grids.min() >= _FINEST_GRID else 0)
        halvings[blanked], totals[:, :, blanked] = 0, 0
        totals[...] = np.ldexp(totals, -halvings)
        return Sent(gaps=gaps | blanked, halvings=halvings.astype(float))

    def alone(self) -> "SkippableReadings":
        return SkippableReadings(self.adjacency, 1, self._mixing)

    @cached_property
    def _may_turn(self) -> bool:
        # Where each row reads one signal, to leave out a signal is to leave out rows.
        return self.adjacency.lets_signals_cancel and mixes_signals(self._mixing)

    @cached_property
    def _allowed(self) -> float:
        return self.adjacency.sensitivity_through(static(self._mixing))

    def _halvings_for(self, gaps: NDArray[np.bool_]) -> int:
        if (key := gaps.tobytes()) not in self._halvings:
            count, change = 0, self.adjacency.sensitivity_through(static(self._mixing * ~gaps))
            while count <= _MOST_HALVINGS and not math.ldexp(change, -count) <= self._allowed:
                count += 1
            self._halvings[key] = count
        return self._halvings[key]


def add_skipping(
    block: Block, first: int, intake: Intake, totals: Array
) -> NDArray[np.bool_] | None:
    """Add a block to zeroed totals. Returns the (signals, time) that everyone lacks, if any."""
    spans = block.accepted(block.reduce_by_span(partial(_Skipping, intake)), first)
    intake.require_room(max(int(span.participants) for span in spans), block.name)
    lacking = np.hstack([span.lacking for span in spans])
    gaps = np.hstack([span.lacking == span.participants for span in spans])
    if (some := (lacking > 0) & ~gaps).any():
        step, signal = np.argwhere(some.T)[0]
        what = repr(block.signals[signal]) if len(block.signals) > 1 else "the signal"
        when = f"step {first + step}" if block.stamps is None else f"time {block.stamps[step]}"
        raise ValueError(
            f"{block.name}: {lacking[signal, step]:.0f} of the participants lack {what} at {when}, "
            'but missing="skip" leaves out only what everyone lacks; blank it for the others too, '
            'or give the StateQuery presence="varying"'
        )
    np.concatenate([span.totals for span in spans], axis=2, out=totals)
    totals[:, gaps] = 0  # A clip may have moved the zeros.
    return gaps if gaps.any() else None


class _SkippedSum(NamedTuple):
    totals: Array
    participants: Array
    lacking: Array


class _Skipping(NamedTuple):
    """A `Reducer` for a fixed count of participants, whose tiles span all `steps`."""

    intake: Intake
    steps: int

    def start(self) -> _SkippedSum:
        shape = len(self.intake.ranges), self.steps
        return _SkippedSum(np.zeros((2, *shape)), np.zeros(()), np.zeros(shape))

    def add(self, total: _SkippedSum, tile: Tile) -> Fault | None:
        gaps = np.isnan(tile.values)
        total.participants[...] += len(gaps)
        total.lacking[...] += gaps.sum(axis=0)
        residuals = None if tile.residuals is None else np.where(gaps, 0.0, tile.residuals)
        return add_values(np.where(gaps, 0.0, tile.values), residuals, self.intake, total.totals)

    def merge(self, part: _SkippedSum, total: _SkippedSum) -> None:
        self.intake.merge(part.totals, total.totals)
        total.participants[...] += part.participants
        total.lacking[...] += part.lacking
