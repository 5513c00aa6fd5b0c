"""The parts that a stream runs, and the state that it carries."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.channel import ChannelState, Feed
from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.noise.bits import RandomBits
from ..data.arrays import Kind
from ..data.reader import Batch, Position
from ..data.totals import Adder
from ..estimation.postfilter import Estimate, Postfilter
from .fronts.plain import NOTHING, Delivery, Front, Taken


def channel_labels(rows: Iterable[int]) -> list[str]:
    return [f"channel[{row}]" for row in rows]


class Summing(Protocol):
    """The core's `Channel`, or its stand-in in a half that adds no noise."""

    @property
    def intakes(self) -> Sequence[Adder]: ...

    def start(self) -> ChannelState: ...

    def run(
        self, state: ChannelState, feed: Feed, steps: int, bits: RandomBits
    ) -> tuple[Array, ChannelState]: ...

    def split_state(self, state: ChannelState) -> list[Array]: ...

    def join_state(self, steps: int, prefilters: Sequence[Array]) -> ChannelState: ...


class State(NamedTuple):
    """All that a stream remembers. `stamp` is where it is in the data's own time."""

    channel: ChannelState
    post: Any
    fronts: Sequence[Any]
    stamp: Position


class Pipeline(NamedTuple):
    """Readings, through the fronts, the channel and the postprocessor, to a release.

    `digests` name the design, the first as it is written, and `part` names its half, so that a
    checkpoint resumes only with its own. `design` is a cheaper name, for releases.
    """

    kinds: Sequence[Kind]
    listed: bool
    fronts: Sequence[Front]
    channel: Summing
    post: Postfilter
    dt: float | bool
    labels: Sequence[str]
    title: str
    digests: Callable[[], Sequence[str]]
    design: Hashable = None
    measured: Sequence[int] = ()  # How many signals each query has.
    input_labels: tuple[str, ...] = ()
    part: str = "whole"
    gaps_are_absences: bool = False
    join: Callable[[Any, Any], Any] | None = None  # Of what devices sent, and public outputs.

    def start(self) -> State:
        memories = [front.start() for front in self.fronts]
        return State(self.channel.start(), self.post.start(), memories, None)

    def times(self, first: int, steps: int) -> Array:
        return np.arange(first, first + steps, dtype=float) * self.dt

    def run(
        self, state: State, batch: Batch, fills: Sequence[Array | None], bits: RandomBits
    ) -> tuple[Estimate, Evidence, State]:
        """The release, what it was made from, and the next state; `state` is untouched."""
        first, memories, warning = state.channel.steps, state.fronts, ""
        taken: dict[int, Taken] = {}

        def feed(index: int, totals: Array) -> None:
            delivery = Delivery(self.kinds[index], batch.blocks[index], fills[index], first, bits)
            adder = self.channel.intakes[index]
            found = self.fronts[index].add(state.fronts[index], delivery, adder, totals)
            if found is not NOTHING:
                taken[index] = found

        noisy, channel = self.channel.run(state.channel, feed, batch.steps, bits)
        evidence = Evidence(noisy, batch.inputs, first)
        if taken:
            every = [taken.get(index, NOTHING) for index in range(len(self.fronts))]
            evidence, memories = self._with_public(evidence, every), [e.memory for e in every]
            warning = max(each.warning for each in every)
        estimate, post = self.post.run(state.post, evidence)
        if warning:  # It names the cause, which the model's own check can only guess.
            estimate = estimate._replace(alarm=warning)
        return estimate, evidence, State(channel, post, memories, state.stamp)

    def _with_public(self, evidence: Evidence, taken: Sequence[Taken]) -> Evidence:
        gaps = None
        if any(each.gaps is not None for each in taken):
            steps = evidence.channel.shape[1]
            gaps = np.vstack([
                np.zeros((signals, steps), bool) if each.gaps is None else each.gaps
                for signals, each in zip(self.measured, taken, strict=True)
            ])  # fmt: skip
        public = [each.public for each in taken if each.public is not None and len(each.public)]
        return evidence._replace(
            channel=np.vstack([evidence.channel, *public]) if public else evidence.channel,
            gaps=gaps,
            flows=tuple(each.flows for each in taken if each.flows is not None) or None,
        )
