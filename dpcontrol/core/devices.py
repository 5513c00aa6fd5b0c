"""Gates for designs in which each participant's device adds the noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .aggregation import Aggregation, IncrementsReceiver
from .blocks import Block, Collecting, Fault, Tile, TiledBlock, participant_key, residuals_of
from .budget import Budget
from .certificate import Source
from .checks import Array
from .contributions.base import Sender, Sent
from .evidence import Evidence
from .gate import Batch, Gate, GateState
from .noise.bits import RandomBits
from .sums.blocks import add_values
from .sums.prefilters import used_rows
from .systems import Matrices, from_inputs


def senders_of(gate: Gate) -> list[tuple[int, Sender]]:
    """Each kind of device, with the index of its source."""
    sources = enumerate(gate.sources)
    return [(index, sender) for index, each in sources for sender in each.contribution.senders()]


def device_gate(whole: Gate, index: int, sender: Sender) -> tuple[Gate, Array]:
    """What one device of source `index` runs: clip, prefilter and add noise.

    It is certified by itself, and adds no less noise than the `whole` design expects. Also returns
    the rows of the whole channel to which its output belongs.
    """
    A, B, C, D = prefilter = from_inputs(whole.sources[index].prefilter, sender.columns)
    rows = used_rows(prefilter)
    source = Source(Matrices(A, B, C[rows], D[rows]), sender.contribution)
    return Gate([source], whole.budget, whole.horizon, least_change=whole.change), rows


class DevicesGate(Gate):
    """Imitates in one place devices that enter and leave, and then their aggregator.

    The aggregator forms each participant's increments from what their device sent. So the noise of
    the sum depends on who was there, and each reading must get noise of its own. The sources are
    single devices with static prefilters, of which `most` may be present. The `taps` that form the
    increments follow the noise.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        budget: Budget,
        horizon: int | None,
        taps: Sequence[Array],
        most: Sequence[int],
    ) -> None:
        super().__init__(sources, budget, horizon, local=True)
        # A reading is given its own step of such a gate, which has no state and so no horizon.
        self.devices = [
            Gate(
                [Source(_on(rows, prefilter), contribution)], budget, None, least_change=self.change
            )
            for (prefilter, contribution), rows in zip(self.sources, self.slots, strict=True)
        ]
        ends = np.cumsum([len(rows) for rows in self.slots])
        places = np.split(np.arange(ends[-1]), ends[:-1])
        signals = [source.contribution.signals for source in sources]
        receivers = list(map(IncrementsReceiver, places, signals, taps, most))
        self.aggregation = Aggregation(receivers, int(ends[-1]), self.most_steps)

    def start(self) -> GateState:
        return self.aggregation.start()

    def run(self, state: GateState, batch: Batch, bits: RandomBits) -> tuple[Evidence, GateState]:
        pairs = zip(self.devices, batch.blocks, strict=True)
        noisy = [_as_sent(device, block, state.steps, bits) for device, block in pairs]
        return self.aggregation.run(state, Batch(noisy, batch.fills, batch.inputs), bits)

    def skip(self, state: GateState, steps: int) -> tuple[list[Sent], GateState]:
        return self.aggregation.skip(state, steps)

    def saved(self, state: GateState) -> dict[str, Any]:
        return self.aggregation.saved(state)

    def resumed(self, saved: dict[str, Any], steps: int) -> GateState:
        return self.aggregation.resumed(saved, steps)


def _on(rows: Array, prefilter: Matrices) -> Matrices:
    if len(prefilter.A):
        raise ValueError("devices that enter and leave need a prefilter without states")
    return prefilter._replace(C=prefilter.C[rows], D=prefilter.D[rows])


def _as_sent(device: Gate, block: Block, first: int, bits: RandomBits) -> Block:
    """The block that the devices would send, if each passed its readings through `device`.

    The noise is drawn by step and then by id, so that a seeded run does not depend on its blocks.
    """
    tiles = block.accepted(block.reduce(Collecting()), first)
    cells = [np.nonzero(~np.isnan(tile.values).any(axis=1)) for tile in tiles]
    if not any(len(rows) for rows, _ in cells):
        return TiledBlock([], block.steps, block.name)
    ids = [id for tile in tiles for id in tile.ids]
    starts = np.cumsum([0, *(len(tile.ids) for tile in tiles)])
    pairs = list(zip(tiles, cells, strict=True))
    who = np.concatenate([start + rows for start, (rows, _) in zip(starts, cells, strict=False)])
    when = np.concatenate([tile.first + steps for tile, (_, steps) in pairs])
    ranks = np.argsort(np.argsort(np.array(list(map(participant_key, ids)), object)))
    order = np.lexsort((ranks[who], when))

    def in_a_row(arrays: Sequence[Array]) -> Array:
        picked = [array[rows, :, steps] for array, (rows, steps) in zip(arrays, cells, strict=True)]
        return np.ascontiguousarray(np.vstack(picked)[order].T[None])

    values, residuals = in_a_row([tile.values for tile in tiles]), None
    if any(tile.residuals is not None for tile in tiles):
        residuals = in_a_row(list(map(residuals_of, tiles)))
    # Check first, so that a refusal names the participant and not a place in this one long row.
    fault: Fault | None = add_values(
        values, None, device.intakes[0], np.zeros((2, *values[0].shape))
    )
    if fault:
        cell = order[fault.step]
        block.accepted(fault._replace(id=ids[who[cell]], step=int(when[cell])), first)
    row = TiledBlock([Tile([0], 0, values, None, residuals)], len(order), block.name)
    noisy = np.empty((len(order), device.width))
    noisy[order] = device.run(device.start(), Batch([row], [None], noisy[:0]), bits)[0].channel.T

    read = np.abs(device.sources[0].prefilter.D).argmax(axis=1)  # Each row's main signal.
    sent, ends = [], np.cumsum([len(rows) for rows, _ in cells])[:-1]
    for (tile, (rows, steps)), own in zip(pairs, np.split(noisy, ends), strict=True):
        signals = np.full((len(tile.ids), device.width, tile.values.shape[2]), np.nan)
        signals[rows, :, steps] = own
        offsets = None if tile.offsets is None else tile.offsets[:, read]
        sent.append(Tile(tile.ids, tile.first, signals, offsets=offsets))
    return TiledBlock(sent, block.steps, block.name)
