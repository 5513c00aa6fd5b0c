"""What leaves the gate: the noisy channel, and the public values that go with it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .checks import Array


class Evidence(NamedTuple):
    """All that may be looked at after the noise, for a block of steps.

    Attributes
    ----------
    channel : (rows, time)
        The noisy rows, and then any outputs that the query makes public.
    inputs : (inputs, time)
        The known inputs.
    first : int
        The number of the block's first step.
    gaps : (signals, time) of bool, or None
        Where a signal was left out of the sum. The signals are those of all queries, in order.
    flows : tuple of (time, places, places), or None
        For each query whose participants come and go, how many moved between each two places.
    lost : (time,) of bool, or None
        The steps that have no channel at all, as in an outage. `channel` is zero there.
    filled : tuple of int, or None
        For each query, how many gaps were given the public value of ``missing=``.
    clock : (time,) or None
        If the steps have dates, each one's time on the local clock, in seconds since 1970.
    """

    channel: Array
    inputs: Array
    first: int = 0
    gaps: NDArray[np.bool_] | None = None
    flows: tuple[Array, ...] | None = None
    lost: NDArray[np.bool_] | None = None
    filled: tuple[int, ...] | None = None
    clock: Array | None = None

    @property
    def steps(self) -> int:
        return self.channel.shape[-1]

    @property
    def signals(self) -> Array:
        """The channel, and below it the known inputs."""
        return np.vstack([self.channel, self.inputs]) if len(self.inputs) else self.channel

    def during(self, start: int, stop: int) -> "Evidence":
        """The part from `start` up to `stop`, counted from this block's first step."""
        span = slice(start, stop)
        return Evidence(
            self.channel[:, span],
            self.inputs[:, span],
            self.first + start,
            None if self.gaps is None else self.gaps[:, span],
            self.flows and tuple(flows[span] for flows in self.flows),
            None if self.lost is None else self.lost[span],
            clock=None if self.clock is None else self.clock[span],
        )

    @classmethod
    def without_channel(cls, rows: int, inputs: Array, first: int) -> "Evidence":
        """Steps at which nothing is measured: an outage, or the steps of a forecast."""
        steps = inputs.shape[1]
        return cls(np.zeros((rows, steps)), inputs, first, lost=np.ones(steps, bool))
