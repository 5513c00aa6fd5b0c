"""The aggregator's stand-in for the channel, when participants have added the noise themselves."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..core.channel import Channel, ChannelState, Feed, require_within_horizon
from ..core.checks import Array
from ..core.noise.bits import RandomBits
from ..data.totals import Adder


class PlainAdder:
    limit = 1e150

    def __init__(self, signals: int) -> None:
        self.ranges = np.tile([-np.inf, np.inf, -self.limit, self.limit], (signals, 1))

    def add(self, readings: Array, totals: Array) -> bool:
        accepted = bool((np.abs(readings) <= self.limit).all())
        if accepted:
            totals[0] += readings.sum(axis=0)
        return accepted

    def merge(self, part: Array, totals: Array) -> None:
        totals += part


class PlainSum:
    """Adds each kind's private signals into its `slots` of the channel, and adds no noise."""

    def __init__(self, slots: Sequence[NDArray[np.intp]], width: int, most_steps: int) -> None:
        self._slots, self.width, self._most_steps = slots, width, most_steps
        self.intakes: Sequence[Adder] = [PlainAdder(len(rows)) for rows in slots]

    @classmethod
    def side_by_side(cls, channel: Channel) -> "PlainSum":
        """With rows of its own for each source of `channel`."""
        ends = np.cumsum([len(rows) for rows in channel.slots])
        return cls(np.split(np.arange(ends[-1]), ends[:-1]), ends[-1], channel.most_steps)

    def start(self) -> ChannelState:
        return ChannelState(0, ())

    def run(
        self, state: ChannelState, feed: Feed, steps: int, bits: RandomBits
    ) -> tuple[Array, ChannelState]:
        require_within_horizon(state.steps + steps, self._most_steps)
        values = np.zeros((self.width, steps))
        for index, rows in enumerate(self._slots):
            totals = np.zeros((2, len(rows), steps))
            feed(index, totals)
            values[rows] += totals[0]
        return values, ChannelState(state.steps + steps, ())

    def split_state(self, state: ChannelState) -> list[Array]:
        return []

    def join_state(self, steps: int, prefilters: Sequence[Array]) -> ChannelState:
        return ChannelState(steps, ())
