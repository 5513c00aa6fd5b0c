"""The parts that a stream runs, and the state that it carries."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.channel import Channel, ChannelState
from ..core.checks import Array
from ..core.noise.bits import RandomBits
from ..data.arrays import Block, Fault, Kind
from ..data.reader import Position
from ..data.totals import add_totals
from ..estimation.postprocessing import Postprocessor, PostState
from .nonlinear import NonlinearFront
from .plain_sum import PlainSum


def channel_labels(rows: Iterable[int]) -> list[str]:
    return [f"channel[{row}]" for row in rows]


class State(NamedTuple):
    """All that a stream remembers.

    `stamp` is its last time stamp and the number of that step. `owners` holds the ids to which the
    states of each front belong, once a table has given them.
    """

    channel: ChannelState
    post: PostState
    fronts: dict[int, Array]
    owners: dict[int, list[str]]
    stamp: Position


class Pipeline(NamedTuple):
    """Readings, through any nonlinear fronts, the channel and the postprocessor, to a release.

    `digest` names the design and `part` its half, so that a checkpoint resumes only with its own.
    """

    kinds: Sequence[Kind]
    listed: bool
    fronts: dict[int, NonlinearFront]
    channel: Channel | PlainSum
    post: Postprocessor
    dt: float | bool
    labels: Sequence[str]
    title: str
    digest: Callable[[], str]
    input_labels: tuple[str, ...] = ()
    part: str = "whole"

    @property
    def identity(self) -> str:
        return f"{self.part} {self.digest()}"

    @property
    def known_inputs(self) -> int:
        return self.post.system.D.shape[1] - self.channel.width

    def start(self) -> State:
        fronts = {
            index: np.tile(front.initial_state, (self.kinds[index].size, 1))
            for index, front in self.fronts.items()
        }
        return State(self.channel.start(), self.post.start(), fronts, {}, None)

    def times(self, first: int, steps: int) -> Array:
        return np.arange(first, first + steps, dtype=float) * self.dt

    def run(
        self,
        state: State,
        blocks: Sequence[Block],
        fills: Sequence[Array | None],
        inputs: Array,
        bits: RandomBits,
    ) -> tuple[Array, State]:
        """The released (outputs, time) values and the next state; `state` is untouched."""
        steps, fronts, owners = inputs.shape[1], dict(state.fronts), dict(state.owners)

        def feed(index: int, totals: Array) -> None:
            values, fill, kind = blocks[index].values, fills[index], self.kinds[index]
            if index in fronts:
                ids = list(map(str, blocks[index].ids or ()))
                if ids and fronts[index].size and owners.setdefault(index, ids) != ids:
                    raise ValueError(
                        f"{kind.name} has other participants than the blocks before it, but each "
                        "has a state of their own; keep the same ids, with NaN for the absent"
                    )
                times = self.times(state.channel.steps, steps)
                mapped = self.fronts[index].run(fronts[index], values, fill, times)
                if isinstance(mapped, Fault):
                    raise mapped.error(kind, blocks[index])
                (values, fronts[index]), fill, kind = mapped, None, kind._replace(signals=())
            if fault := add_totals(values, self.channel.intakes[index], fill, totals):
                raise fault.error(kind, blocks[index])

        noisy, channel = self.channel.run(state.channel, feed, steps, bits)
        outputs, post = self.post.run(
            state.post, np.vstack([noisy, inputs]) if len(inputs) else noisy
        )
        return outputs, State(channel, post, fronts, owners, state.stamp)
