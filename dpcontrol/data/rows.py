"""From rows to tiles. Each row goes to one place, that of its participant and its step."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..core.blocks import Fault, Reducer, Tile, reduce_tiles
from ..core.checks import Array
from .arrays import Recording, Schema
from .blocks import TILE_READINGS, TiledReadings
from .timepts import on_offset_grid

T = TypeVar("T")

_CELLS_FOR_EACH_ROW = 4  # Up to this, one array is faster than tiles and hardly larger.
_COMBINED_AT_ONCE = 2**13  # Readings.
_SHORTEST_SPAN = 32  # Steps. Shorter spans waste fewer cells, but make more tiles.


class Rows(NamedTuple):
    """Readings as (rows, signals) `values`. `who` indexes `ids`, whose keys are all different.

    `ticks` orders the rows in time, if those of one step are still to be combined. `residuals` go
    with the values once they have been. `offsets` are as in a `Tile`.
    """

    ids: Sequence[Any]
    who: NDArray[Any]
    step: NDArray[Any]
    values: Array
    group: NDArray[Any] | None = None
    ticks: NDArray[Any] | None = None
    residuals: Array | None = None
    offsets: Array | None = None

    def take(self, chosen: Any) -> "Rows":
        return Rows(self.ids, *(None if each is None else each[chosen] for each in self[1:]))  # type: ignore[arg-type]

    def only(self, kept: NDArray[np.bool_]) -> "Rows":
        """These rows, and the participants who have any of them."""
        if kept.all() and np.bincount(self.who, minlength=len(self.ids)).all():
            return self
        rows = self.take(kept)
        seen = np.bincount(rows.who, minlength=len(self.ids)) > 0
        ids = [self.ids[index] for index in np.flatnonzero(seen).tolist()]
        return rows._replace(ids=ids, who=(np.cumsum(seen) - 1)[rows.who])


def as_recording(rows: Rows, schema: Schema, stamps: Any, may_lack: bool) -> Recording:
    """One array if most cells have a reading, and otherwise tiles."""
    check_count(len(rows.ids), schema, may_lack)
    size, steps = schema.size or len(rows.ids), len(stamps)
    ids = [*rows.ids, *absent_ids(len(rows.ids), size)]
    if len(rows.who) > size * steps:  # Some step has two rows of one participant.
        rows = one_for_each_step(rows, schema, stamps)
    if size * steps > max(_CELLS_FOR_EACH_ROW * len(rows.who), TILE_READINGS):
        return Recording(
            _Sparse(one_for_each_step(rows, schema, stamps), schema, steps), ids, stamps
        )
    if (tile := _laid_out(rows._replace(ids=ids), 0, steps)) is None:
        tile = _laid_out(one_for_each_step(rows, schema, stamps)._replace(ids=ids), 0, steps)
    assert tile is not None
    return Recording(
        tile.values, ids, stamps, tile.groups, residuals=tile.residuals, offsets=tile.offsets
    )


def check_count(found: int, schema: Schema, may_lack: bool) -> None:
    may_lack = may_lack or schema.hidden  # The device of someone who is absent must still send.
    if schema.size is not None and (found > schema.size or (found < schema.size and not may_lack)):
        cure = ", or pass missing= for those who are absent" if found < schema.size else ""
        raise ValueError(
            f"{schema.name} has {found} participants, but the query has count={schema.size}; "
            f"correct the count or the rows{cure}"
        )


def absent_ids(first: int, last: int) -> list[str]:
    """Stand-ins for the participants of a fixed count who have no row."""
    return [f"~absent {index}" for index in range(first, last)]


def one_for_each_step(rows: Rows, schema: Schema, stamps: Any) -> Rows:
    """A participant's rows within a step are combined if they have `ticks`, or else refused."""
    cells = rows.who.astype(np.int64) * len(stamps) + rows.step
    order = np.argsort(cells, kind="stable")
    same = np.diff(cells[order]) == 0
    if not same.any():
        return rows._replace(ticks=None)
    if rows.ticks is None:
        row = order[same.argmax()]
        raise ValueError(
            f"{schema.name} has duplicate rows for participant {rows.ids[rows.who[row]]!r} at time "
            f"{stamps[rows.step[row]]}; keep one of them, or pass timepts= to combine them"
        )
    starts = np.flatnonzero(np.append(True, ~same))
    values, residuals = _combined(rows.values, order, starts, schema)
    # A lone row stays as it is, just as if no one in the table had two.
    lone = np.flatnonzero(np.diff(starts, append=len(order)) == 1)
    values[lone], residuals[lone] = rows.values[order[starts[lone]]], 0.0
    offsets = None
    if rows.offsets is not None:
        usable = 1.0 * schema.rows.usable(rows.values[order], starts)
        sums = np.add.reduceat(usable * rows.offsets[order], starts)
        counts = np.add.reduceat(usable, starts)
        offsets = on_offset_grid(sums / np.maximum(counts, 1))
    if rows.group is not None and (same & ((ticks := rows.ticks[order])[1:] <= ticks[:-1])).any():
        # The latest row decides the group, in an order that the participant's own rows fix.
        order = order[np.lexsort([rows.group[order], ticks, np.cumsum(np.append(0, ~same))])]
    latest = rows.take(order[np.append(starts[1:], len(order)) - 1])
    return latest._replace(
        values=values, ticks=None, residuals=residuals if residuals.any() else None, offsets=offsets
    )


def _combined(
    values: Array, order: NDArray[np.intp], starts: NDArray[np.intp], schema: Schema
) -> tuple[Array, Array]:
    """The schema's rule on ``values[order]``, in pieces that stay in the cache."""
    found, residuals = np.empty((2, len(starts), values.shape[1]))
    edges = np.append(starts, len(order))
    for first in range(0, len(starts), _COMBINED_AT_ONCE):
        last = min(first + _COMBINED_AT_ONCE, len(starts))
        own, piece = values[order[edges[first] : edges[last]]], slice(first, last)
        found[piece], residuals[piece] = schema.rows.apply(own, starts[piece] - edges[first])
    return found, residuals


def _laid_out(rows: Rows, first: int, span: int) -> Tile | None:
    """The rows in their cells, or None if two have the same one."""
    size, signals = len(rows.ids), rows.values.shape[1]
    cells = np.multiply(rows.who, span, dtype=np.intp)
    cells += rows.step
    if first:
        cells -= first
    taken = np.zeros(size * span, bool)
    taken[cells] = True
    if np.count_nonzero(taken) < len(cells):
        return None
    values = np.empty((signals, size * span))
    if len(cells) < size * span:
        values[...] = np.nan
    for signal, readings in zip(values, rows.values.T, strict=True):
        signal[cells] = readings
    groups = None
    if rows.group is not None:
        groups = np.full((size, span), -1)
        groups.ravel()[cells] = np.where(np.isnan(rows.values).any(axis=1), -1, rows.group)

    def by_participant(flat: Array) -> Array:
        return np.ascontiguousarray(flat.reshape(signals, size, span).swapaxes(0, 1))

    def beside_values(own: Array | None) -> Array | None:
        if own is None or not own.any():
            return None
        flat = np.zeros(values.shape)
        flat[:, cells] = own.T
        return by_participant(flat)

    beside = map(beside_values, (rows.residuals, rows.offsets))
    return Tile(rows.ids, first, by_participant(values), groups, *beside)


def tiles_of(rows: Rows, steps: int | None) -> Iterator[Tile]:
    """Each participant in one tile, which has all `steps` if those are given.

    No participant may have two rows at one step.
    """
    size = len(rows.ids)
    if not size:
        return
    first, last = np.zeros(size, np.intp), np.full(size, (steps or 1) - 1)
    if steps is None:
        first[:] = rows.step.max()
        np.minimum.at(first, rows.who, rows.step)
        np.maximum.at(last, rows.who, rows.step)
    # Those who stay about as long, and start within that length of each other, share a tile.
    length = 2 ** np.ceil(np.log2(np.maximum(last - first + 1, _SHORTEST_SPAN))).astype(np.intp)
    order = np.lexsort([length, first // length * length])
    changes = (np.diff(length[order]) != 0) | (np.diff((first // length)[order]) != 0)
    place = np.empty(size, np.intp)
    place[order] = np.arange(size)
    rows = rows._replace(who=place[rows.who])
    by_place = np.argsort(rows.who, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(rows.who, minlength=size)))
    ends = [0, *(np.flatnonzero(changes) + 1).tolist(), size]
    for begin, end in itertools.pairwise(ends):
        widest = last[order[begin:end]].max() - first[order[begin:end]].min() + 1
        count = max(TILE_READINGS // (int(widest) * rows.values.shape[1]), 1)
        for low in range(begin, end, count):
            members = order[low : min(low + count, end)]
            own = rows.take(by_place[starts[low] : starts[low + len(members)]])
            own = own._replace(ids=[rows.ids[each] for each in members.tolist()], who=own.who - low)
            start = int(first[members].min())
            tile = _laid_out(own, start, int(last[members].max()) - start + 1)
            assert tile is not None
            yield tile


def absent_tiles(found: int, schema: Schema, steps: int) -> Iterator[Tile]:
    """Tiles of gaps, which bring `found` participants up to a fixed count."""
    size, count = schema.size or 0, max(TILE_READINGS // (steps * len(schema.signals)), 1)
    for first in range(found, size, count):
        ids = absent_ids(first, min(first + count, size))
        groups = None if schema.groups is None else np.full((len(ids), steps), -1)
        yield Tile(ids, 0, np.full((len(ids), len(schema.signals), steps), np.nan), groups)


def ranked(rows: Rows) -> Rows:
    """Rows without times, with each participant's readings as their steps 0, 1, 2 and so on."""
    rows = rows.take(np.argsort(rows.who, kind="stable"))
    counts = np.bincount(rows.who)
    return rows._replace(step=np.arange(len(rows.who)) - (np.cumsum(counts) - counts)[rows.who])


class _Sparse(TiledReadings):
    def __init__(self, rows: Rows, schema: Schema, steps: int) -> None:
        self._rows, self._schema = rows, schema
        self.shape = schema.size or len(rows.ids), len(schema.signals), steps

    def reduce(self, reducer: Reducer[T]) -> T | Fault:
        rows, schema, steps = self._rows, self._schema, self.shape[2]
        tiles = itertools.chain(
            tiles_of(rows, schema.size and steps), absent_tiles(len(rows.ids), schema, steps)
        )
        return reduce_tiles(tiles, reducer, reducer.start())
