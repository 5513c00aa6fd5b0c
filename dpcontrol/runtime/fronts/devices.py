"""Participants who enter and leave, and whose devices add the noise.

The aggregator forms each participant's increments from what their device sent. So the noise of
the sum depends on who was there, and a release made in one place gives each reading its own.
"""

from typing import cast

import numpy as np

from ...core.adjacency import Adjacency
from ...core.channel import Channel
from ...core.checks import Array
from ...data.arrays import Fault
from ...data.totals import Adder, add_totals
from ...data.tracks import Keeping, Tile, fold_tiles, fold_tracks, participant_key
from ..plain_sum import PlainAdder
from .plain import Delivery, Taken
from .presence import PresenceFront, Roster, Summed, Windowing


class IncrementsFront(PresenceFront):
    """Sums the increments by `taps` of signals that are private already."""

    def __init__(self, taps: Array, most: int) -> None:
        super().__init__(taps.shape[1], None, len(taps) - 1, most)
        self.taps = taps

    def add(self, memory: Roster, delivery: Delivery, adder: Adder, totals: Array) -> Taken:
        windows = np.zeros((2, self.taps.size, totals.shape[2]))
        taken = super().add(memory, delivery, PlainAdder(self.taps.size), windows)
        totals[0] = sum(self.taps[:, :, None] * windows[0].reshape(*self.taps.shape, -1))
        return taken


class DevicesFront(IncrementsFront):
    """First passes each reading through one `device`'s channel, which has no state."""

    def __init__(self, device: Channel, taps: Array, most: int) -> None:
        super().__init__(taps, most)
        self._device, self.adjacency = device, cast(Adjacency, device.sources[0].adjacency)

    def without_devices(self) -> IncrementsFront:
        return IncrementsFront(self.taps, self._most)

    def _summed(self, delivery: Delivery, folder: Windowing) -> Summed:
        tiles = fold_tracks(delivery.block, delivery.kind, Keeping())
        total = fold_tiles(self._sent(tiles, delivery) if tiles else [], folder, folder.start())
        if isinstance(total, Fault):
            raise total.error(delivery.kind, delivery.block)
        return total

    def _sent(self, tiles: list[Tile], delivery: Delivery) -> list[Tile]:
        """The noise is drawn by step and then by id, so a seeded run does not depend on blocks."""
        places = [np.nonzero(~np.isnan(tile.values).any(axis=1)) for tile in tiles]
        ids = [id for tile in tiles for id in tile.ids]
        starts = np.cumsum([0, *(len(tile.ids) for tile in tiles)])
        who = np.concatenate(
            [rows + start for (rows, _), start in zip(places, starts, strict=False)]
        )
        pairs = list(zip(tiles, places, strict=True))
        when = np.concatenate([tile.first + steps for tile, (_, steps) in pairs])
        readings = np.vstack([tile.values[rows, :, steps] for tile, (rows, steps) in pairs])
        ranks = np.argsort(np.argsort(list(map(participant_key, ids))))
        order, device = np.lexsort((ranks[who], when)), self._device

        def feed(_: int, totals: Array) -> None:
            if fault := add_totals(readings[order].T[None], device.intakes[0], None, totals):
                at = order[fault.step]
                fault = fault._replace(id=ids[who[at]], step=int(when[at]))
                raise fault.error(delivery.kind, delivery.block)

        noisy = np.empty((len(order), device.width))
        if len(order):
            noisy[order] = device.run(device.start(), feed, len(order), delivery.bits)[0].T
        sent, ends = [], np.cumsum([len(rows) for rows, _ in places])[:-1]
        for (tile, (rows, steps)), part in zip(pairs, np.split(noisy, ends), strict=True):
            values = np.full((len(tile.ids), device.width, tile.values.shape[2]), np.nan)
            values[rows, :, steps] = part
            sent.append(tile._replace(values=values))
        return sent
