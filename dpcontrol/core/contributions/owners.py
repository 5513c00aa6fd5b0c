"""One plant whose signals belong to different people.

Adjacent data differ in the signals of one owner. The prefilter is linear, so its output changes by
its response to those signals alone. A gap is public, and makes all of an owner's signals zero at
that step in both data sets, which only shortens the change. Signals that have no owner are public,
and leave the gate as they are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..adjacency import Adjacency
from ..blocks import non_finite
from ..checks import Array
from ..clipping import clipped, open_range, with_zero
from ..errors import DesignError
from ..sums.blocks import add_values
from ..sums.rounding import Intake
from ..sums.rows import RowRule
from ..systems import Matrices, from_inputs
from .base import Contribution, Delivery, ResponseBounds, Sender, Sent
from .readings import not_bounded_in_l1
from .skipping import skips


class Part(NamedTuple):
    """Some of a query's signals, and how one person can change them."""

    signals: tuple[int, ...]
    adjacency: Adjacency


class Owners(Contribution):
    """The owners of `parts`, out of so many `signals`.

    Only a Kalman postfilter can allow for a gap, so gaps are refused unless `takes_gaps`. With
    `skips_signals`, ``missing="skip"`` leaves out a signal without its owner's others.
    """

    size, reports = 1, "gaps"

    def __init__(
        self,
        parts: Sequence[Part],
        signals: int,
        takes_gaps: bool = True,
        skips_signals: bool = False,
    ) -> None:
        self.parts, self.takes_gaps = parts, takes_gaps
        self.signals = self.width = signals
        owned = sorted(signal for part in parts for signal in part.signals)
        self.directions = np.eye(signals)[:, owned]
        self.public = np.setdiff1d(np.arange(signals), owned)
        ranges = open_range(signals)
        for columns, adjacency in parts:
            if adjacency.clip is not None:
                ranges[:, columns] = adjacency.clip
        apart = not any(adjacency.lets_signals_cancel for _, adjacency in parts)
        self.rows, self.sent_range = RowRule(ranges, by_signal=apart), with_zero(ranges)
        self.skips_signals = skips_signals and apart
        self._together = [list(part.signals) for part in parts]

    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds | None, norm: int, horizon: int | None
    ) -> float:
        if norm == 1:
            raise not_bounded_in_l1(2)
        return max(
            adjacency.sensitivity_through(from_inputs(prefilter, columns))
            for columns, adjacency in self.parts
        )

    def send(self, memory: None, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        together = [] if self.skips_signals and skips(delivery.fill) else self._together
        sent, gaps = send_by_owner(
            delivery, together, self.takes_gaps, self.rows.clip, intake, totals
        )
        return Sent(outputs=sent[self.public] if len(self.public) else None, gaps=gaps)

    def alone(self) -> "Owners":
        return self

    def senders(self) -> list[Sender]:
        return [Sender(one_owner(adjacency), signals, signals) for signals, adjacency in self.parts]

    def require_devices_apart(self, prefilter: Matrices, adding_noise: bool) -> None:
        uses = [prefilter.D[:, columns].any(axis=1) for columns, _ in self.parts]
        shares_a_row = adding_noise and np.sum(uses, axis=0).max() > 1
        if len(prefilter.A) or prefilter.D[:, self.public].any() or shares_a_row:
            raise DesignError(
                "each owner's device runs alone, so the prefilter must be a matrix that reads no "
                "public output" + ", and in which each row reads one owner's outputs" * adding_noise
            )


def one_owner(adjacency: Adjacency) -> Owners:
    """One person with all the signals, who may be absent at public times."""
    signals = len(adjacency.directions)
    return Owners([Part(tuple(range(signals)), adjacency)], signals)


def send_by_owner(
    delivery: Delivery,
    together: Sequence[list[int]],
    takes_gaps: bool,
    clip: Array | None,
    intake: Intake,
    totals: Array,
) -> tuple[Array, Array | None]:
    """Add one plant's signals to `totals`. Returns what was added, and the gaps if there are any.

    A gap in one of the signals that go `together` makes all of them zero.
    """
    block, fill, first = delivery
    plant = block.accepted(block.whole(), first)
    intake.require_room(len(plant.values), block.name)
    gaps = np.isnan(plant.values[0]) & (fill is not None)
    if gaps.any():
        if not takes_gaps:
            raise ValueError(
                f"{block.name} has gaps, which this design's fixed postfilter would take for "
                "measured zeros; use dpc.two_stage or dpc.input_perturbation, whose Kalman filter "
                "allows for them"
            )
        for signals in together:
            gaps[signals] = gaps[signals].any(axis=0)
    sent = np.where(gaps, 0.0, clipped(plant.values, clip))
    residuals = None if plant.residuals is None else np.where(gaps, 0.0, plant.residuals)
    fault = non_finite(np.where(gaps, 0.0, plant.values))
    block.accepted(fault or add_values(sent, residuals, intake, totals), first)
    return sent[0], gaps if gaps.any() else None
