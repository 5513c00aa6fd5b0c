"""The front of participants who enter and leave: each sends windows of their own readings."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array, finite_array, whole
from ...core.compiler import kernels
from ...data.arrays import Fault
from ...data.totals import Adder, add_totals
from ...data.tracks import Tile, fold_tracks, participant_key
from ...linear.turnover import CONTRIBUTING, PLACES, REMEMBERED, WARMING, sizes_after
from .plain import Delivery, Front, Taken

_FORGOTTEN = -REMEMBERED - 1


class Known(NamedTuple):
    """Participants with their `ages` and `recent` readings, as `kernels.form_windows` has them."""

    ids: Sequence[Any]
    ages: NDArray[np.int64]
    recent: Array


class Roster:
    """Those who were present lately. A release that is never continued never looks them up."""

    def __init__(self, parts: Sequence[Known]) -> None:
        self._parts = parts

    @cached_property
    def known(self) -> Known:
        keys, ages, recent = [], [], []
        for part in self._parts:
            kept = np.flatnonzero(part.ages > _FORGOTTEN)
            keys += [participant_key(part.ids[row]) for row in kept.tolist()]
            ages.append(part.ages[kept])
            recent.append(part.recent[kept])
        return Known(keys, np.concatenate(ages), np.concatenate(recent))

    @cached_property
    def rows(self) -> dict[str, int]:
        return {key: row for row, key in enumerate(self.known.ids)}


class Summed(NamedTuple):
    """`met` marks the rows of the roster that the block had."""

    totals: Array
    flows: Array
    met: NDArray[np.bool_]
    parts: list[Known]


class Windowing(NamedTuple):
    """A `Folder` that sums windows over `steps` steps."""

    roster: Roster
    clip: Array
    adder: Adder
    steps: int

    def start(self) -> Summed:
        rows, signals, lags = self.roster.known.recent.shape
        totals = np.zeros((2, (lags + 1) * signals, self.steps))
        return Summed(totals, np.zeros((self.steps, PLACES, PLACES)), np.zeros(rows, bool), [])

    def add(self, total: Summed, tile: Tile) -> Fault | None:
        (count, signals, span), known = tile.values.shape, self.roster.known
        ages, recent = np.full(count, _FORGOTTEN), np.zeros((count, *known.recent.shape[1:]))
        if known.ids:
            rows = np.array([self.roster.rows.get(participant_key(id), -1) for id in tile.ids], int)
            met, rows = rows >= 0, rows[rows >= 0]
            ages[met], recent[met], total.met[rows] = known.ages[rows], known.recent[rows], True
        windows = np.empty((count, len(total.totals[0]), span))
        kernels("runtime.fronts").form_windows(
            tile.values, tile.first, self.clip, ages, recent, windows, total.flows
        )
        total.parts.append(Known(tile.ids, ages, recent))
        if not windows.size:
            return None
        part = total.totals if span == self.steps else np.zeros((2, *windows.shape[1:]))
        if fault := add_totals(windows, self.adder, None, part):
            lag, signal = divmod(fault.signal, signals)
            return fault._replace(signal=signal, step=max(fault.step - lag, 0))
        if part is not total.totals:
            during = np.s_[:, :, tile.first : tile.first + span]
            self.adder.merge(total.totals[during], part)
            total.totals[during] = part
        return None

    def merge(self, part: Summed, total: Summed) -> None:
        self.adder.merge(part.totals, total.totals)
        total.flows[:] += part.flows
        total.met[:] |= part.met
        total.parts.extend(part.parts)


class PresenceFront(Front):
    """For readings within `clip`, windows that reach `lags` steps back, and `most` at one step."""

    def __init__(self, signals: int, clip: Array | None, lags: int, most: int) -> None:
        self._clip = np.tile([[-np.inf], [np.inf]], signals) if clip is None else clip.copy()
        self._shape, self._most = (signals, lags), most

    def start(self) -> Roster:
        return Roster([Known([], np.zeros(0, np.int64), np.zeros((0, *self._shape)))])

    def add(self, memory: Roster, delivery: Delivery, adder: Adder, totals: Array) -> Taken:
        folder = Windowing(memory, self._clip, adder, totals.shape[2])
        total = self._summed(delivery, folder)
        unmet = [memory.known.ids[row] for row in np.flatnonzero(~total.met).tolist()]
        folder.add(total, Tile(unmet, 0, np.zeros((len(unmet), self._shape[0], 0))))
        before = np.zeros(PLACES)
        before[WARMING] = np.count_nonzero(memory.known.ages > 0)
        present = sizes_after(before, total.flows)[:, [WARMING, CONTRIBUTING]].sum(axis=1)
        if present.max() > self._most:  # The sums are exact for no more.
            raise ValueError(
                f"{delivery.kind.name} has {present.max():.0f} participants at one step, which is "
                f"more than max_count={self._most}; raise that in the query"
            )
        totals[...] = total.totals
        return Taken(Roster(total.parts), flows=total.flows)

    def _summed(self, delivery: Delivery, folder: Windowing) -> Summed:
        return fold_tracks(delivery.block, delivery.kind, folder)

    def to_json(self, memory: Roster) -> dict[str, Any]:
        return memory.known._asdict()

    def from_json(self, fields: dict[str, Any]) -> Roster:
        ids = list(map(str, fields["ids"]))
        ages = [min(whole("ages", age, _FORGOTTEN), self._shape[1] + 1) for age in fields["ages"]]
        if len(set(ids)) != len(ages) or len(ids) != len(ages):
            raise ValueError("its participants and their ages do not fit together")
        recent = finite_array("recent", fields["recent"]).reshape(len(ids), *self._shape)
        return Roster([Known(ids, np.array(ages, np.int64), recent)])
