"""Readings that change exactly as a plant responds to a change of its private inputs.

Adjacent data differ in one participant's readings by P v, where the plant P starts at rest at the
first step and v is within the bound in l2. The prefilter G is linear, so the channel changes by
G P v, and the gain of G P bounds that. It may be far below the product of the two gains, because G
may undo what P does. That holds only if G sees all of P v, so there may be no clip, no gap and no
skipped step.
"""

import math

import numpy as np

from ..adjacency import InputAdjacency
from ..balls import product_above
from ..checks import Array
from ..errors import DesignError
from ..gains.exact import exact_series, gain_after_cancelling
from ..sums.rounding import Intake
from ..systems import Matrices
from .base import Delivery, ResponseBounds, Sent
from .readings import Readings, not_bounded_in_l1

_NEEDS_EVERY_READING = (
    "this design's prefilter undoes the plant's response to the private inputs, which it can only "
    "do if it sees every reading; to allow gaps and outages, use dpc.two_stage, or leave out "
    "exact_readings"
)


class PlantResponses(Readings):
    """`size` participants, who each send every reading as it is."""

    adjacency: InputAdjacency
    needs_every_step = True

    def __init__(self, adjacency: InputAdjacency, size: int) -> None:
        if not adjacency.relies_on_plant:
            raise ValueError("only exact readings without a clip are a plant's own response")
        super().__init__(adjacency, size)
        self.directions = np.eye(self.signals)

    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds | None, norm: int, horizon: int | None
    ) -> float:
        if norm == 1:
            raise not_bounded_in_l1(2)
        if response is not None and not response.bounded:
            return math.inf  # Its own states would grow, whatever the plant cancels.
        gain = gain_after_cancelling(exact_series(self.adjacency.plant, prefilter), horizon)
        if gain == math.inf:
            raise DesignError(
                "the private inputs drive a mode that is not stable, and the prefilter does not "
                "cancel it exactly, so no noise can hide them; let dpc.design invert the plant, or "
                "protect the measured signal by leaving out private_inputs"
            )
        return product_above(self.adjacency.bound, gain)

    def send(self, memory: None, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        if delivery.fill is not None:
            raise ValueError(f"missing= cannot be used: {_NEEDS_EVERY_READING}")
        return super().send(memory, delivery, intake, totals)

    def skip(self, memory: None, steps: int, prefilter: Matrices) -> Sent:
        raise ValueError(f"no step can be skipped: {_NEEDS_EVERY_READING}")

    def alone(self) -> "PlantResponses":
        return PlantResponses(self.adjacency, 1)
