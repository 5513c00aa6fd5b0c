"""The front of one plant whose sensors have owners, and may drop out."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...core.checks import Array
from ...core.owners import AnyOwner
from ...data.arrays import Fault
from ...data.totals import Adder, add_totals, filled_floats, non_finite
from .plain import Delivery, Front, Taken


class OwnersFront(Front):
    """Under `missing=`, a gap makes its owner's signals zero, and the postfilter is told so.

    Only a Kalman postfilter can be told, so gaps are refused unless it `models_gaps`.
    """

    def __init__(self, owners: AnyOwner, models_gaps: bool) -> None:
        self.owners, self.models_gaps = owners, models_gaps
        self.public = np.flatnonzero(~owners.deviation.any(axis=1))
        self._ranges = owners.ranges
        self._together = [list(signals) for signals, _ in owners.parts if len(signals) > 1]

    def add(self, memory: None, delivery: Delivery, adder: Adder, totals: Array) -> Taken:
        kind, block, fill = delivery[:3]
        values = block.values if isinstance(block.values, np.ndarray) else block.values.compute()
        readings = filled_floats(values, None)
        if isinstance(readings, Fault):
            raise readings.error(kind, block)
        gaps = np.isnan(readings[0]) & (fill is not None)
        for signals in self._together:
            gaps[signals] = gaps[signals].any(axis=0)
        if gaps.any() and not self.models_gaps:
            raise ValueError(
                f"{kind.name} has gaps, which this design's fixed postfilter would take for "
                "measured zeros; use dpc.two_stage or dpc.input_perturbation, whose Kalman filter "
                "allows for them"
            )
        low, high = self._ranges[:, :, None]
        sent = np.where(gaps, 0.0, np.clip(readings, low, high))
        fault = non_finite(np.where(gaps, 0.0, readings)) or add_totals(sent, adder, None, totals)
        if fault:
            raise fault.error(kind, block)
        return Taken(public=sent[0, self.public], gaps=gaps if gaps.any() else None)


class SentByOwners(OwnersFront):
    """The aggregator's view of that `plant`: `sizes` rows from each device, then public outputs."""

    def __init__(self, plant: OwnersFront, sizes: Sequence[int]) -> None:
        self.sizes, self.models_gaps = sizes, plant.models_gaps
        starts = np.cumsum([0, *sizes])
        self.public = starts[-1] + np.arange(len(plant.public))
        self._ranges = np.array([[-np.inf], [np.inf]])
        self._together = [list(range(*ends)) for ends in itertools.pairwise(starts)]
        self._row_of = np.zeros(len(plant.owners.deviation), np.intp)
        self._row_of[plant.public] = self.public
        for (signals, _), start in zip(plant.owners.parts, starts, strict=False):
            self._row_of[list(signals)] = start

    def add(self, memory: None, delivery: Delivery, adder: Adder, totals: Array) -> Taken:
        gaps = super().add(memory, delivery, adder, totals).gaps
        return Taken(gaps=None if gaps is None else gaps[self._row_of])
