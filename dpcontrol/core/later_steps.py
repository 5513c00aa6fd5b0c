"""A block without its first steps, for when those have been published already."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from .blocks import Block, Fault, Reducer, Tile

T = TypeVar("T")


class LaterSteps(Block):
    """`block` from its step `start` on. Each participant's readings are cut by themselves."""

    def __init__(self, block: Block, start: int) -> None:
        self._block, self._start, self.steps = block, start, block.steps - start
        self.name, self.signals = block.name, block.signals
        self.has_ids, self.membership = block.has_ids, block.membership
        self.has_offsets = block.has_offsets
        self.stamps = None if block.stamps is None else block.stamps[start:]

    def reduce(self, reducer: Reducer[T]) -> T | Fault:
        total = self._block.reduce(_Cutting(reducer, self._start))
        if isinstance(total, Fault):
            return total._replace(step=max(total.step - self._start, 0))
        return total


class _Cutting(NamedTuple):
    """A `Reducer` that shows `inner` only the steps from `first` on."""

    inner: Reducer[Any]
    first: int

    def start(self) -> Any:
        return self.inner.start()

    def add(self, total: Any, tile: Tile) -> Fault | None:
        cut = max(self.first - tile.first, 0)
        if cut >= tile.values.shape[2]:
            return None
        # All that follows the ids and the first step has time as its last axis.
        later: Any = [
            each if each is None else np.array(each[..., cut:], order="C") for each in tile[2:]
        ]
        fault = self.inner.add(total, Tile(tile.ids, tile.first + cut - self.first, *later))
        return fault and fault._replace(step=fault.step + cut)

    def merge(self, part: Any, total: Any) -> None:
        self.inner.merge(part, total)
