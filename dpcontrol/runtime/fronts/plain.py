"""The front of a fixed population, whose readings are summed as they are."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.noise.bits import RandomBits
from ...data.arrays import Block, Kind
from ...data.totals import Adder, add_totals


class Delivery(NamedTuple):
    """One query's `block`, from step `first` on, and the public value for its gaps, if any."""

    kind: Kind
    block: Block
    fill: Array | None
    first: int
    bits: RandomBits


class Taken(NamedTuple):
    """A front's next `memory`, which is private, and what it saw that is public; see `Evidence`.

    A `warning` must rest on public values alone.
    """

    memory: Any = None
    public: Array | None = None
    gaps: NDArray[np.bool_] | None = None
    flows: Array | None = None
    warning: str = ""


NOTHING = Taken()


class Front:
    """Other fronts change what is summed, and may remember something of each participant."""

    def start(self) -> Any:
        return None

    def add(self, memory: Any, delivery: Delivery, adder: Adder, totals: Array) -> Taken:
        """Add the block to zeroed `totals`, each reading once; `memory` is untouched."""
        if fault := add_totals(delivery.block.values, adder, delivery.fill, totals):
            raise fault.error(delivery.kind, delivery.block)
        return NOTHING

    def to_json(self, memory: Any) -> Any:
        return None

    def from_json(self, fields: Any) -> Any:
        return None
