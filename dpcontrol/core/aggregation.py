"""Adding up what devices sent, when each has added its own noise.

Those signals are private already, so this is post-processing and adds no noise. Raw readings must
never come here: only `Mechanism.aggregator` and `devices.DevicesGate` use it.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .certificate import require_within_horizon
from .checks import Array
from .contributions.base import NOTHING, Delivery, Sent
from .contributions.owners import Owners, send_by_owner
from .contributions.skipping import add_skipping, skips
from .evidence import Evidence
from .gate import Batch, GateState, with_public
from .noise.bits import RandomBits
from .presence.roster import LaggedSum, Roster
from .sums.blocks import add_block
from .sums.rounding import plain_intake


class Receiver:
    """Adds the signals of one query's devices into `rows` of the channel.

    `measured` is the number of signals that the query itself has. If signals may be skipped,
    `reads` says which of them each row reads, as (rows, signals).
    """

    def __init__(self, rows: NDArray[np.intp], measured: int, reads: Array | None = None) -> None:
        self.rows, self.measured, self._intake = rows, measured, plain_intake(len(rows))
        self._reads = reads

    def receive(self, memory: Any, delivery: Delivery, totals: Array) -> Sent:
        block, fill, first = delivery
        if skips(fill) and self._reads is not None:
            gaps = add_skipping(block, first, self._intake, totals)
            return NOTHING if gaps is None else Sent(gaps=self._reads.T @ gaps)
        block.accepted(add_block(block, self._intake, fill, totals), first)
        return NOTHING

    def skip(self, memory: Any, steps: int) -> Sent:
        return NOTHING

    def start(self) -> Any:
        return None

    def saved(self, memory: Any) -> Any:
        return None

    def resumed(self, saved: Any) -> Any:
        return None


class OwnersReceiver(Receiver):
    """For one `plant`: so many rows from each owner's device, and then its public outputs."""

    def __init__(self, rows: NDArray[np.intp], plant: Owners, sizes: Sequence[int]) -> None:
        super().__init__(rows, plant.signals)
        self.sizes, self.public, self._takes_gaps = sizes, len(plant.public), plant.takes_gaps
        starts = np.cumsum([0, *sizes])
        self._together = [list(range(*ends)) for ends in itertools.pairwise(starts)]
        # For each of the plant's signals, a row that has a gap whenever that signal has.
        self._row_of = np.zeros(plant.signals, np.intp)
        self._row_of[plant.public] = starts[-1] + np.arange(self.public)
        for (signals, _), start in zip(plant.parts, starts, strict=False):
            self._row_of[list(signals)] = start

    def receive(self, memory: None, delivery: Delivery, totals: Array) -> Sent:
        _, gaps = send_by_owner(
            delivery, self._together, self._takes_gaps, None, self._intake, totals
        )
        return Sent(gaps=None if gaps is None else gaps[self._row_of])


class IncrementsReceiver(Receiver):
    """For devices that enter and leave: sums their increments by (lags + 1, signals) `taps`."""

    def __init__(self, rows: NDArray[np.intp], measured: int, taps: Array, most: int) -> None:
        super().__init__(rows, measured)
        self._taps, self._intake = taps, plain_intake(taps.size)
        self._sum = LaggedSum(len(rows), None, len(taps) - 1, most)

    def receive(self, memory: Roster, delivery: Delivery, totals: Array) -> Sent:
        block, _, first = delivery
        lagged = np.zeros((2, self._taps.size, block.steps))
        roster, flows, offsets = self._sum.add(memory, block, first, self._intake, lagged)
        totals[0] = sum(self._taps[:, :, None] * lagged[0].reshape(*self._taps.shape, -1))
        return Sent(roster, flows=flows, offsets=offsets)

    def skip(self, memory: Roster, steps: int) -> Sent:
        roster, flows, _ = self._sum.skip(memory, steps)
        return Sent(roster, flows=flows)

    def start(self) -> Roster:
        return self._sum.start()

    def saved(self, memory: Roster) -> Any:
        return self._sum.saved(memory)

    def resumed(self, saved: Any) -> Roster:
        return self._sum.resumed(saved)


class Aggregation:
    """Makes `Evidence` of what the devices of all queries sent. It has the methods of a `Gate`."""

    def __init__(self, receivers: Sequence[Receiver], width: int, most_steps: int) -> None:
        self.receivers, self.width, self.most_steps = receivers, width, most_steps

    def start(self) -> GateState:
        return GateState(0, (), [each.start() for each in self.receivers])

    def run(self, state: GateState, batch: Batch, bits: RandomBits) -> tuple[Evidence, GateState]:
        first, steps = state.steps, batch.blocks[0].steps
        require_within_horizon(first + steps, self.most_steps)
        channel, sent = np.zeros((self.width, steps)), []
        for receiver, memory, block, fill in zip(
            self.receivers, state.memories, batch.blocks, batch.fills, strict=True
        ):
            totals = np.zeros((2, len(receiver.rows), steps))
            sent.append(receiver.receive(memory, Delivery(block, fill, first), totals))
            channel[receiver.rows] += totals[0]
        measured = [receiver.measured for receiver in self.receivers]
        evidence = with_public(Evidence(channel, batch.inputs, first), sent, measured)
        return evidence, GateState(first + steps, (), [each.memory for each in sent])

    def skip(self, state: GateState, steps: int) -> tuple[list[Sent], GateState]:
        pairs = zip(self.receivers, state.memories, strict=True)
        sent = [receiver.skip(memory, steps) for receiver, memory in pairs]
        return sent, GateState(state.steps + steps, (), [each.memory for each in sent])

    def saved(self, state: GateState) -> dict[str, Any]:
        pairs = zip(self.receivers, state.memories, strict=True)
        return {"memories": [receiver.saved(memory) for receiver, memory in pairs]}

    def resumed(self, saved: dict[str, Any], steps: int) -> GateState:
        pairs = zip(self.receivers, saved["memories"], strict=True)
        return GateState(steps, (), [receiver.resumed(memory) for receiver, memory in pairs])
