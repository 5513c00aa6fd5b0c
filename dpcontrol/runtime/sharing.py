"""With servers: what travels, and the device that splits its signal into shares."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.channel import ChannelState, Feed, require_within_horizon
from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.noise.bits import RandomBits
from ..core.noise.integers import Words
from ..core.owners import AnyOwner, Part
from ..core.presence import Windows
from ..core.shares import SharedChannel
from ..data.responses import Response
from ..estimation.postfilter import Estimate
from ..linear.turnover import PLACES, sizes_after
from .halves import one_sender, senders
from .pipeline import Pipeline
from .plain_sum import PlainSum
from .stream import Stream
from .tallies import MOVES, moves_of


class Wire:
    """The rows of `shared`, and after them each sender's `tallies`. Servers add those up too."""

    def __init__(self, shared: SharedChannel, is_open: bool) -> None:
        self.shared, self.servers, self.grid = shared, shared.servers, shared.grid
        self.most_steps, self.senders = shared.most_steps, senders(shared)
        sources = [shared.sources[index] for index, _ in self.senders]
        self.participants = sum(source.size for source in sources)
        self.everyone = None if is_open else self.participants
        rows = [{Windows: MOVES, AnyOwner: 1}.get(type(each.adjacency), 0) for each in sources]
        ends = np.cumsum([shared.width, *rows]).tolist()
        self.tallies, self.width = list(map(slice, ends, ends[1:])), ends[-1]

    def add_noise(self, sums: Words, bits: RandomBits) -> Words:
        private, tallies = np.vsplit(sums, [self.shared.width])
        return np.vstack([self.shared.add_noise(private, bits), tallies])

    def decode(self, sums: Sequence[Words]) -> Array:
        private = self.shared.decode([each[: self.shared.width] for each in sums])
        return np.vstack([private, sums[0][self.shared.width :]])


class SharingStream(Stream):
    """A device's `Stream`, whose steps are (servers, channel) shares."""

    def release(self, data: Any, **arguments: Any) -> Response:
        raise TypeError("shares are no signal; give this device's step() the readings, or a block")


def sharing_half(whole: Pipeline, wire: Wire, number: int) -> Pipeline:
    index, part = wire.senders[number]
    return one_sender(whole, wire.shared, number)._replace(
        channel=_Splitting(wire.shared, index, part), post=_Tallying(wire, number)
    )


class _Splitting(PlainSum):
    """A device's stand-in for the channel. It gives (servers, width, time) shares."""

    def __init__(self, shared: SharedChannel, index: int, part: Part | None) -> None:
        self._shared, self._index, intake = shared, index, shared.intakes[index]
        self._signals = len(intake.ranges)
        self._own = list(range(self._signals) if part is None else part.signals)
        # With no grid, one participant's readings are only checked and clipped. `split` rounds.
        unrounded = dataclasses.replace(
            intake, ranges=intake.ranges[self._own], grids=np.zeros((len(self._own), 2))
        )
        self.intakes = [unrounded]

    def run(
        self, state: ChannelState, feed: Feed, steps: int, bits: RandomBits
    ) -> tuple[Array, ChannelState]:
        require_within_horizon(state.steps + steps, self._shared.most_steps)
        totals, values = np.zeros((2, len(self._own), steps)), np.zeros((self._signals, steps))
        feed(0, totals)
        values[self._own] = totals[0]
        shares: Any = self._shared.split(self._index, values, bits)
        return shares, ChannelState(state.steps + steps, ())


class _Tallying:
    """Adds a device's tallies to each of its shares. Its state is the device's own place."""

    def __init__(self, wire: Wire, number: int) -> None:
        self._wire, self._rows = wire, wire.tallies[number]

    def start(self) -> Array:
        return np.zeros(PLACES)

    def run(self, place: Array, evidence: Evidence) -> tuple[Estimate, Array]:
        servers, width, steps = evidence.channel.shape
        sent: Any = np.zeros((servers, self._wire.width, steps), np.uint64)
        sent[:, :width] = evidence.channel
        if evidence.flows is not None:
            sizes = sizes_after(place, evidence.flows[0])
            sent[:, self._rows], place = moves_of(sizes, evidence.flows[0]), sizes[-1]
        else:
            sent[:, self._rows] = True if evidence.gaps is None else ~evidence.gaps.any(axis=0)
        return Estimate(sent, np.full((*sent.shape[:2], 1), np.inf)), place

    def saved(self, place: Array) -> dict[str, Any]:
        return {"place": place}

    def resumed(self, fields: dict[str, Any], steps: int) -> tuple["_Tallying", Array]:
        return self, np.array(fields["place"], float).reshape(PLACES)

    from_version_2 = resumed
