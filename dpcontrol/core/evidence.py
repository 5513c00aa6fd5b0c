"""What leaves the gate: the noisy channel, and the public values that go with it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
    halvings : (signals, time), or None
        How often each signal was halved before the noise, at steps with `gaps`.
    offsets : tuple of (time, lags + 1, signals), or None
        For each query whose participants come and go, the `Tile.offsets` of the readings in the
        sum, added up over the participants.
    """

    channel: Array
    inputs: Array
    first: int = 0
    gaps: NDArray[np.bool_] | None = None
    flows: tuple[Array, ...] | None = None
    lost: NDArray[np.bool_] | None = None
    filled: tuple[int, ...] | None = None
    clock: Array | None = None
    halvings: Array | None = None
    offsets: tuple[Array, ...] | None = None

    @property
    def steps(self) -> int:
        return self.channel.shape[-1]

    @property
    def signals(self) -> Array:
        """The channel, and below it the known inputs."""
        return np.vstack([self.channel, self.inputs]) if len(self.inputs) else self.channel

    def weights_at(self, step: int) -> Array | None:
        """The weight of each signal in the sum at this step of the block; None if all are 1."""
        if self.gaps is None or not (gaps := self.gaps[:, step]).any():
            return None
        return ~gaps * (1.0 if self.halvings is None else 0.5 ** self.halvings[:, step])

    def during(self, start: int, stop: int) -> "Evidence":
        """The part from `start` up to `stop`, counted from this block's first step."""
        span = slice(start, stop)
        return Evidence(
            self.channel[..., span],
            self.inputs[:, span],
            self.first + start,
            None if self.gaps is None else self.gaps[:, span],
            self.flows and tuple(flows[span] for flows in self.flows),
            None if self.lost is None else self.lost[span],
            clock=None if self.clock is None else self.clock[span],
            halvings=None if self.halvings is None else self.halvings[:, span],
            offsets=self.offsets and tuple(offsets[span] for offsets in self.offsets),
        )

    @classmethod
    def without_channel(cls, rows: int, inputs: Array, first: int) -> "Evidence":
        """Steps at which nothing is measured: an outage, or the steps of a forecast."""
        steps = inputs.shape[1]
        return cls(np.zeros((rows, steps)), inputs, first, lost=np.ones(steps, bool))


def joined(parts: Sequence[Evidence]) -> Evidence:
    """Consecutive blocks as one. What only some of them have is zero in the others."""

    def in_a_row(arrays: list[Any], axis: int) -> Any:
        like = next((each for each in arrays if each is not None), None)
        if like is None:
            return None
        blank = np.zeros_like(np.take(like, [0], axis))
        pairs = zip(arrays, parts, strict=True)
        filled = [np.repeat(blank, part.steps, axis) if own is None else own for own, part in pairs]
        return np.concatenate(filled, axis)

    fields: dict[str, Any] = {}
    for name in set(Evidence._fields) - {"first", "inputs", "filled"}:
        values = [getattr(part, name) for part in parts]
        if count := max(len(each) if isinstance(each, tuple) else 0 for each in values):
            by_query = ([each and each[index] for each in values] for index in range(count))
            fields[name] = tuple(in_a_row(each, 0) for each in by_query)
        else:
            fields[name] = in_a_row(values, -1)
    if any(part.clock is None for part in parts):
        fields["clock"] = None
    # Inputs that were given once for all queries are repeated, if others were given for each.
    rows = max(len(part.inputs) for part in parts)
    inputs = [np.tile(part.inputs, (rows // max(len(part.inputs), 1), 1)) for part in parts]
    return Evidence(inputs=np.hstack(inputs), first=parts[0].first, **fields)
