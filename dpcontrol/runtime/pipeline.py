"""The parts that a stream runs, and the state that it carries."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.checks import Array
from ..core.contributions.base import Sent
from ..core.evidence import Evidence
from ..core.gate import GateState
from ..core.noise.bits import RandomBits
from ..data.arrays import Schema
from ..data.reader import Position
from ..estimation.postfilter import Postfilter
from ..queries import Query
from .identity import Identity


def channel_labels(rows: Iterable[int]) -> list[str]:
    return [f"channel[{row}]" for row in rows]


class Entrance(Protocol):
    """What makes evidence of a stream's data: a gate, or in an aggregator a sum of noisy data."""

    most_steps: int

    def start(self) -> GateState: ...

    def run(self, state: GateState, batch: Any, bits: RandomBits) -> tuple[Evidence, GateState]: ...

    def skip(self, state: GateState, steps: int) -> tuple[list[Sent], GateState]: ...

    def saved(self, state: GateState) -> dict[str, Any]: ...

    def resumed(self, saved: dict[str, Any], steps: int) -> GateState: ...


class StreamState(NamedTuple):
    """All that a stream remembers.

    `position` is where it is in the data's own time. `pending` is the evidence of a step that
    `correct` has begun and `predict` has yet to complete.
    """

    gate: GateState
    postfilter: Any
    position: Position = None
    pending: Evidence | None = None


class Pipeline(NamedTuple):
    """Data of these `schemas`, through the `gate` and the `postfilter`, to outputs with `labels`.

    Attributes
    ----------
    queries : sequence
        One for each schema, unless the data is what devices or servers sent.
    listed : bool
        Whether the queries came in a list, so that the data does too.
    screen : callable or None
        For an aggregator: from evidence and the values for gaps, to the evidence without the sums
        that are impossible, and a warning.
    rows : int
        Of the channel that the postfilter takes, the public outputs included.
    part : str
        Which party runs this, such as "device 0". A checkpoint resumes only with its own.
    join : callable or None
        Makes the data of what owners' devices sent and of the public outputs.
    """

    queries: Sequence[Query]
    schemas: Sequence[Schema]
    listed: bool
    gate: Entrance
    postfilter: Postfilter
    dt: float | bool
    labels: Sequence[str]
    title: str
    identity: Identity
    input_labels: tuple[str, ...] = ()
    direct_inputs: tuple[str, ...] = ()
    gaps_are_absences: bool = False
    rows: int = 0
    screen: Callable[[Evidence, Sequence[Any]], tuple[Evidence, str]] | None = None
    part: str = "whole"
    join: Callable[[Any, Any], Any] | None = None

    def start(self) -> StreamState:
        return StreamState(self.gate.start(), self.postfilter.start())

    def times(self, first: int, steps: int) -> Array:
        return np.arange(first, first + steps, dtype=float) * self.dt
