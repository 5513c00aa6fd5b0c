"""Clipping a block's readings and summing them over the participants.

The sums are exact, so no order or tiling can change a bit of the result.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks import Block, Fault, Tile, first_fault, non_finite
from ..checks import Array
from ..clipping import fill_gaps
from .rounding import Intake


def add_block(
    block: Block, intake: Intake, fill: Array | None, totals: Array, residuals: bool = True
) -> int | Fault:
    """Add a block to zeroed (pair, signals, time) totals. Returns how many gaps got the `fill`."""
    if fill is None and (array := block.array) is not None:
        intake.require_room(len(array), block.name)
        if intake.add(array, totals):
            return 0
        totals[...] = 0  # Go again in tiles, to find the place.
    spans = block.reduce_by_span(partial(_Summing, intake, fill, residuals))
    if isinstance(spans, Fault):
        return spans
    intake.require_room(max(int(span.participants) for span in spans), block.name)
    np.concatenate([span.totals for span in spans], axis=2, out=totals)
    return sum(int(span.filled) for span in spans)


def add_values(
    values: Array, residuals: Array | None, intake: Intake, totals: Array
) -> Fault | None:
    """Add (participants, signals, time) values and their residuals, or say which is refused."""
    if not intake.add(values, totals):
        return non_finite(values) or too_large(values, intake)
    if residuals is not None:
        intake.add_residuals(np.ascontiguousarray(residuals), totals)
    return None


class _Sum(NamedTuple):
    totals: Array
    participants: Array
    filled: Array


class _Summing(NamedTuple):
    """A `Reducer` for a fixed count of participants, whose tiles span all `steps`."""

    intake: Intake
    fill: Array | None
    residuals: bool
    steps: int

    def start(self) -> _Sum:
        return _Sum(np.zeros((2, len(self.intake.ranges), self.steps)), np.zeros(()), np.zeros(()))

    def add(self, total: _Sum, tile: Tile) -> Fault | None:
        values, residuals = tile.values, tile.residuals if self.residuals else None
        if self.fill is not None:
            values, gaps = fill_gaps(values, self.fill)
            residuals = None if residuals is None else np.where(gaps, 0.0, residuals)
            total.filled[...] += np.count_nonzero(gaps)
        total.participants[...] += len(values)
        return add_values(values, residuals, self.intake, total.totals)

    def merge(self, part: _Sum, total: _Sum) -> None:
        self.intake.merge(part.totals, total.totals)
        total.participants[...] += part.participants
        total.filled[...] += part.filled


def too_large(readings: Array, intake: Intake) -> Fault:
    accepted = intake.ranges[:, 2:]
    fault = first_fault("", (readings < accepted[:, :1]) | (readings > accepted[:, 1:]), True)
    return fault._replace(
        cause=f"is beyond {np.abs(accepted[fault.signal]).min():.3g}, the largest size for which "
        "rounding is proved harmless beside the bound; give the query a clip range, or subtract a "
        "public offset"
    )
