"""A fixed number of participants, each of whom sends their readings.

Adjacent data differ in one participant's readings, as an `Adjacency` allows. The sum is linear, so
it changes by just that much. Clipping and filling gaps only shrink each signal's change, which the
adjacency's `deviation` covers. Where the gaps are is public.
"""

import numpy as np

from ..adjacency import Adjacency
from ..balls import product_above
from ..checks import Array
from ..errors import DesignError
from ..gains.absolute import absolute_gain
from ..gains.bounds import gain_of
from ..sums.blocks import add_block
from ..sums.rounding import Intake
from ..sums.rows import RowRule
from ..systems import Matrices, static
from .base import NOTHING, Contribution, Delivery, ResponseBounds, Sent


class Readings(Contribution):
    """`size` participants. `combine` says how one's rows within a step become a reading."""

    def __init__(self, adjacency: Adjacency, size: int, combine: str = "mean") -> None:
        self.adjacency, self.size = adjacency, size
        self.signals = self.width = len(adjacency.directions)
        self.rows, self.sent_range = RowRule(adjacency.clip, combine), adjacency.clip
        self.directions, self.usual_change = adjacency.deviation, adjacency.bound

    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds, norm: int, horizon: int | None
    ) -> float:
        bound, directions = self.adjacency.bound, self.adjacency.directions
        if norm == 2:
            return product_above(bound, gain_of(response, self.adjacency.norm))
        if self.adjacency.norm != 1:
            raise not_bounded_in_l1(self.adjacency.norm)
        if not np.array_equal(directions, np.eye(len(directions))):
            # Clipping, or a sensor's rounding, can turn a change among the signals that move.
            spread = absolute_gain(static(directions), np.eye(directions.shape[1]), 1)
            bound = product_above(bound, spread)
            directions = np.eye(len(directions))[:, directions.any(axis=1)]
        return product_above(bound, absolute_gain(prefilter, directions, horizon))

    def send(self, memory: None, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        block, fill, first = delivery
        filled = add_block(block, intake, fill, totals)
        return NOTHING if filled == 0 else Sent(filled=block.accepted(filled, first))

    def alone(self) -> "Readings":
        return Readings(self.adjacency, 1, self.rows.combine)


def not_bounded_in_l1(norm: float) -> DesignError:
    return DesignError(
        "delta = 0 needs Laplace noise, which hides only a change that is bounded in the l1 "
        f"norm, but this bound is in l{norm:g}: the more steps such a change is "
        "spread over, the larger its l1 size; give the budget a delta above 0, or use a "
        "FilterQuery with norm=1 or a SeriesQuery with clip and window"
    )
