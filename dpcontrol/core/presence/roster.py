"""Summing the lagged readings of participants who enter and leave, from one block to the next."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..blocks import (
    INFINITE,
    Block,
    Fault,
    Tile,
    TiledBlock,
    first_fault,
    participant_key,
)
from ..checks import Array
from ..clipping import open_range
from ..compiler import kernels
from ..serial import decode, encode
from ..sums.blocks import add_values
from ..sums.rounding import Intake, plain_intake
from .places import CONTRIBUTING, PLACES, REMEMBERED, WARMING, sizes_after

_FORGOTTEN = -REMEMBERED - 1  # The age of someone who has been absent for too long to remember.


class Participants(NamedTuple):
    """Their `ages` and `recent` readings, as `kernels.form_lagged` has them.

    The `residuals` and the `offsets` of those readings are None if they are all zero.
    """

    ids: list[str]
    ages: NDArray[np.int64]
    recent: Array
    residuals: Array | None = None
    offsets: Array | None = None


class Roster:
    """Those who were present lately. A release that is never continued never looks them up."""

    def __init__(self, parts: Sequence[Participants]) -> None:
        self._parts = parts

    @cached_property
    def known(self) -> Participants:
        kept = [np.flatnonzero(part.ages > _FORGOTTEN) for part in self._parts]
        pairs = list(zip(self._parts, kept, strict=True))
        keys = [participant_key(part.ids[row]) for part, rows in pairs for row in rows.tolist()]

        def joined(name: str) -> Any:
            arrays = [(getattr(part, name), part.recent, rows) for part, rows in pairs]
            if all(own is None for own, _, _ in arrays):
                return None
            parts = [0 * like[rows] if own is None else own[rows] for own, like, rows in arrays]
            found = np.concatenate(parts)
            return found if name in ("ages", "recent") or found.any() else None

        return Participants(keys, *map(joined, Participants._fields[1:]))

    @cached_property
    def rows(self) -> dict[str, int]:
        return {key: row for row, key in enumerate(self.known.ids)}


class LaggedSum:
    """For readings within `clip` that reach `lags` steps back, and `most` present at one step."""

    def __init__(self, signals: int, clip: Array | None, lags: int, most: int) -> None:
        self._clip = open_range(signals) if clip is None else clip.copy()
        self._shape, self._most = (signals, lags), most

    def start(self) -> Roster:
        return Roster([Participants([], np.zeros(0, np.int64), np.zeros((0, *self._shape)))])

    def add(
        self, roster: Roster, block: Block, first: int, intake: Intake, totals: Array
    ) -> tuple[Roster, Array, Array]:
        """Fill in `totals`. Returns the next roster, and the flows and offsets of `Evidence`."""
        reducer = _Lagging(roster, self._clip, intake, block.steps)
        total = block.accepted(block.reduce(reducer), first)
        absent = [roster.known.ids[row] for row in np.flatnonzero(~total.met).tolist()]
        if absent or not total.parts:
            reducer.add(total, Tile(absent, 0, np.zeros((len(absent), self._shape[0], 0))))
        before = np.zeros(PLACES)
        before[WARMING] = np.count_nonzero(roster.known.ages > 0)
        present = sizes_after(before, total.flows)[:, [WARMING, CONTRIBUTING]].sum(axis=1)
        if present.max() > self._most:  # The sums are exact for no more.
            raise ValueError(
                f"{block.name} has {present.max():.0f} participants at one step, which is "
                f"more than max_count={self._most}; raise that in the query"
            )
        totals[...] = total.totals
        return Roster(total.parts), total.flows, total.offsets

    def skip(self, roster: Roster, steps: int) -> tuple[Roster, Array, Array]:
        """As `add`, for steps at which everyone is absent."""
        width = self._shape[0] * (self._shape[1] + 1)
        unused = plain_intake(width), np.zeros((2, width, steps))
        return self.add(roster, TiledBlock([], steps), 0, *unused)

    def saved(self, roster: Roster) -> Any:
        return encode(roster.known)

    def resumed(self, saved: Any) -> Roster:
        ids, ages, recent, *beside = decode(Participants, saved)
        if len(set(ids)) != len(ids) or ages.shape != (len(ids),):
            raise ValueError("its participants and their ages do not fit together")
        shape = len(ids), *self._shape
        ages = ages.astype(np.int64).clip(_FORGOTTEN, self._shape[1] + 1)
        beside = [None if each is None else each.reshape(shape) for each in beside]
        return Roster([Participants(ids, ages, recent.reshape(shape), *beside)])


class _LaggedTotal(NamedTuple):
    """`met` marks the rows of the roster that the block had, and `parts` make the next roster."""

    totals: Array
    flows: Array
    offsets: Array
    met: NDArray[np.bool_]
    parts: list[Participants]


class _Lagging(NamedTuple):
    """A `Reducer` that sums lagged readings over `steps` steps."""

    roster: Roster
    clip: Array
    intake: Intake
    steps: int

    def start(self) -> _LaggedTotal:
        rows, signals, lags = self.roster.known.recent.shape
        totals = np.zeros((2, (lags + 1) * signals, self.steps))
        flows = np.zeros((self.steps, PLACES, PLACES))
        offsets = np.zeros((self.steps, lags + 1, signals))
        return _LaggedTotal(totals, flows, offsets, np.zeros(rows, bool), [])

    def add(self, total: _LaggedTotal, tile: Tile) -> Fault | None:
        if (infinite := np.isinf(tile.values)).any():
            return first_fault(INFINITE, infinite)
        now, form = self._recalled(tile, total.met), kernels("core.presence").form_lagged
        count, signals, span = tile.values.shape
        lagged = np.empty((count, len(total.totals[0]), span))

        def alongside(own: Array | None, recent: Array) -> Array:
            """They take the same way as the readings, but are not clipped and move no one."""
            own = np.where(np.isnan(tile.values), np.nan, 0.0 if own is None else own)
            found, ages, flows = np.empty(lagged.shape), now.ages.copy(), total.flows.copy()
            form(
                np.ascontiguousarray(own),
                tile.first,
                open_range(signals),
                ages,
                recent,
                found,
                flows,
            )
            return found

        residuals = None if now.residuals is None else alongside(tile.residuals, now.residuals)
        if now.offsets is not None:
            late = alongside(tile.offsets, now.offsets).sum(axis=0).T
            total.offsets[tile.first : tile.first + span] += late.reshape(
                span, *total.offsets.shape[1:]
            )
        form(tile.values, tile.first, self.clip, now.ages, now.recent, lagged, total.flows)
        total.parts.append(now)
        if not lagged.size:
            return None
        part = total.totals if span == self.steps else np.zeros((2, *lagged.shape[1:]))
        if fault := add_values(lagged, residuals, self.intake, part):
            lag, signal = divmod(fault.signal, signals)
            return fault._replace(signal=signal, step=max(fault.step - lag, 0))
        if part is not total.totals:
            during = np.s_[:, :, tile.first : tile.first + span]
            self.intake.merge(total.totals[during], part)
            total.totals[during] = part
        return None

    def _recalled(self, tile: Tile, met: NDArray[np.bool_]) -> Participants:
        """A copy of what the roster knows of the tile's participants, whom this marks as `met`."""
        known, ids = self.roster.known, tile.ids
        ages, recent = np.full(len(ids), _FORGOTTEN), np.zeros((len(ids), *known.recent.shape[1:]))
        residuals = None if tile.residuals is known.residuals is None else recent.copy()
        offsets = None if tile.offsets is known.offsets is None else recent.copy()
        now = Participants(ids, ages, recent, residuals, offsets)  # type: ignore[arg-type]
        if known.ids:
            row_of = self.roster.rows.get
            rows = np.array([row_of(participant_key(id), -1) for id in ids], int)
            back, rows = rows >= 0, rows[rows >= 0]
            met[rows] = True
            for own, remembered in zip(now[1:], known[1:], strict=True):
                if own is not None and remembered is not None:
                    own[back] = remembered[rows]
        return now

    def merge(self, part: _LaggedTotal, total: _LaggedTotal) -> None:
        self.intake.merge(part.totals, total.totals)
        total.flows[:] += part.flows
        total.offsets[:] += part.offsets
        total.met[:] |= part.met
        total.parts.extend(part.parts)
