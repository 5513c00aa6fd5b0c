"""The front of a fixed population with a model, which says when a filled gap will mislead it."""

from functools import cached_property

import numpy as np

from ...core.checks import Array
from ...data.totals import Adder
from ...data.tracks import Tile, fold_tracks
from ...linear.fills import is_wild, wandering
from ...linear.models import Plant
from .plain import NOTHING, Delivery, Front, Taken


class FillsFront(Front):
    """Under `missing=`, where the gaps are is public. Its memory is whether it has warned."""

    def __init__(self, participant: Plant) -> None:
        self._participant = participant
        self._verdicts: dict[bytes, bool] = {}

    @cached_property
    def wanders(self) -> bool:
        """Whether participants' readings can be any distance apart."""
        return bool(wandering(self._participant.model).any())

    def add(self, memory: bool | None, delivery: Delivery, adder: Adder, totals: Array) -> Taken:
        Front.add(self, None, delivery, adder, totals)
        if (fill := delivery.fill) is None or memory:
            return Taken(True) if memory else NOTHING
        if (key := fill.tobytes()) not in self._verdicts:
            self._verdicts[key] = is_wild(self._participant, fill)
        if not self._verdicts[key]:
            return NOTHING
        kind, block = delivery[:2]
        gaps = (kind.size or 0) * block.steps - int(fold_tracks(block, kind, _Counting())[0])
        warning = (
            f"missing= filled {gaps} gaps in {kind.name} with a value that the model takes for a "
            "wild measurement, so the release is probably far off. If participants enter, leave "
            'or drop samples, give the StateQuery presence="varying"'
        )
        return Taken(True, warning=warning) if gaps else NOTHING


class _Counting:
    """A `Folder` of the number of steps at which a participant has all signals."""

    def start(self) -> Array:
        return np.zeros(1)

    def add(self, total: Array, tile: Tile) -> None:
        total += np.count_nonzero(~np.isnan(tile.values).any(axis=1))

    def merge(self, part: Array, total: Array) -> None:
        total += part
