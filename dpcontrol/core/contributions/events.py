"""A fixed number of participants, one of whom changes their readings at a few spaced steps.

At each of those steps the change has an l1 norm of at most the adjacency's bound. Clipping and
filling gaps only shrink it, and move it to no other step.
"""

from typing import Any

import numpy as np

from ..adjacency import Adjacency
from ..balls import product_above
from ..gains.events import Events, absolute_events_gain, events_gain
from ..systems import Matrices
from .base import ResponseBounds, Sent
from .readings import Readings


class SpacedEvents(Readings):
    """`Readings` for which `adjacency` bounds each of the `events`, and not their total."""

    def __init__(
        self, adjacency: Adjacency, events: Events, size: int, combine: str = "mean"
    ) -> None:
        super().__init__(adjacency, size, combine)
        if adjacency.norm != 1 or not np.array_equal(self.directions, np.eye(self.width)):
            raise ValueError("events are bounded only in the l1 norm of the readings themselves")
        self.events = events

    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds, norm: int, horizon: int | None
    ) -> float:
        problem = prefilter, self.directions, horizon, self.events
        gain = absolute_events_gain(*problem) if norm == 1 else events_gain(*problem, response)
        return product_above(self.adjacency.bound, gain)

    def skip(self, memory: Any, steps: int, prefilter: Matrices) -> Sent:
        if len(prefilter.A) and min(self.events) > 1:
            raise ValueError(
                "this design cannot skip steps: its prefilter would pause, which brings events "
                "closer together than spacing; pass zeros as the readings of those steps"
            )
        return super().skip(memory, steps, prefilter)

    def alone(self) -> "SpacedEvents":
        return SpacedEvents(self.adjacency, self.events, 1, self.rows.combine)
