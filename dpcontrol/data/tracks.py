"""Handing each participant's whole track to a computation, once, a tile at a time."""

import copy
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from .arrays import (
    INFINITE,
    UNGROUPED,
    Block,
    Fault,
    Kind,
    as_floats,
    first_fault,
    is_lazy,
    usable_floats,
)

T = TypeVar("T")

TILE_READINGS = 2**17  # A megabyte, which stays in the cache.
_MERGED_AT_ONCE = 8  # Fewer tasks, against more partial totals in a worker's memory.


class Tile(NamedTuple):
    """The whole tracks of some participants, from step `first` of their block.

    `values` is (participants, signals, span), contiguous, finite or NaN where absent, and must not
    be changed. `groups` is (participants, span), with indices into `Kind.groups` or -1. If the
    query has a fixed count, every tile spans the whole block.
    """

    ids: Sequence[Any]
    first: int
    values: Array
    groups: NDArray[Any] | None = None


class Folder(Protocol[T]):
    """A total over participants, built in place. It is pickled for workers."""

    def start(self) -> T: ...

    def add(self, total: T, tile: Tile) -> Fault | None:
        """The indices of a fault are within the tile."""

    def merge(self, part: T, total: T) -> None: ...


class Tracks(ABC):
    """Readings that are not held as one array. `shape` is that of the array that they stand for."""

    shape: tuple[Any, int, int]

    @abstractmethod
    def fold(self, folder: Folder[T]) -> T | Fault: ...

    def ids(self) -> list[Any]:
        """The participants, in the order of their keys."""
        found = self.fold(_Listing(with_values=False))
        assert not isinstance(found, Fault)
        return sorted(found, key=participant_key)

    def compute(self) -> Array:
        """The array, in the order of `ids`."""
        found = self.fold(_Listing(with_values=True))
        assert not isinstance(found, Fault)
        found.sort(key=lambda entry: participant_key(entry[0]))
        values = np.full((len(found), *self.shape[1:]), np.nan)
        for row, (_, first, track) in zip(values, found, strict=True):
            row[:, first : first + track.shape[1]] = track
        return values


class _Listing(NamedTuple):
    with_values: bool

    def start(self) -> list[Any]:
        return []

    def add(self, total: list[Any], tile: Tile) -> None:
        tracks = ((id, tile.first, track) for id, track in zip(tile.ids, tile.values, strict=True))
        total.extend(tracks if self.with_values else tile.ids)

    def merge(self, part: list[Any], total: list[Any]) -> None:
        total.extend(part)


class Keeping:
    """A `Folder` of the tiles themselves."""

    def start(self) -> list[Tile]:
        return []

    def add(self, total: list[Tile], tile: Tile) -> None:
        total.append(tile)

    def merge(self, part: list[Tile], total: list[Tile]) -> None:
        total.extend(part)


def participant_key(id: Any) -> str:
    """Text that names one participant in any library or file: 7, 7.0 and "7" are the same."""
    if type(id) in (str, int):
        return str(id)
    if isinstance(id, tuple | list):
        return str(tuple(map(participant_key, id)))
    if isinstance(id, np.datetime64 | np.timedelta64):
        return str(id.astype(f"{id.dtype.kind}8[us]").item())
    if isinstance(id, numbers.Real | Decimal | np.bool_):
        number: Any = id
        try:
            return str(int(number)) if int(number) == number else repr(float(number))
        except (ValueError, OverflowError):  # Not finite.
            pass
    return str(id)


def fold_tracks(block: Block, kind: Kind, folder: Folder[T]) -> T:
    """The total of `folder` over tiles that hold each participant of `block` exactly once."""
    values = block.values
    ids = range(values.shape[0] or 0) if block.ids is None else block.ids
    if isinstance(values, Tracks):
        total = values.fold(folder)
    elif is_lazy(values):
        total = _fold_chunks(values, ids, block.groups, kind.hidden, folder)
    else:
        total = _fold_array(values, ids, block.groups, kind.hidden, folder)
    if isinstance(total, Fault):
        raise total.error(kind, block)
    return total


def fold_tiles(tiles: Iterable[Tile | Fault], folder: Folder[T], total: T) -> T | Fault:
    for tile in tiles:
        if isinstance(tile, Fault):
            return tile
        if fault := folder.add(total, tile):
            return fault._replace(step=tile.first + fault.step, id=tile.ids[fault.participant])
    return total


def _fold_array(
    values: Any, ids: Sequence[Any], groups: NDArray[Any] | None, hidden: bool, folder: Folder[T]
) -> T | Fault:
    """A fault is returned, not raised: Dask would log a failed task's private arguments."""
    return fold_tiles(_tiles(values, ids, groups, hidden), folder, folder.start())


def _tiles(
    values: Any, ids: Sequence[Any], groups: NDArray[Any] | None, hidden: bool
) -> Iterator[Tile | Fault]:
    count = max(TILE_READINGS // max(values.shape[1] * values.shape[2], 1), 1)
    for first in range(0, len(values), count):
        rows = slice(first, first + count)
        tile = _tile(values[rows], ids[rows], None if groups is None else groups[rows], hidden)
        yield tile._replace(id=ids[first + tile.participant]) if isinstance(tile, Fault) else tile


def _tile(
    values: Any, ids: Sequence[Any], groups: NDArray[Any] | None, hidden: bool
) -> Tile | Fault:
    plain = type(values) in (np.ndarray, np.memmap) and values.dtype == np.dtype(float)
    if not (plain and values.flags.c_contiguous and values.flags.aligned):
        values = usable_floats(values) if hidden else as_floats(values)
        if isinstance(values, Fault):
            return values
    if (infinite := np.isinf(values)).any():
        if not hidden:
            return first_fault(INFINITE, infinite)
        values = usable_floats(values)
    if groups is not None:
        present = ~np.isnan(values).any(axis=1)
        if (ungrouped := (present & (groups < 0))[:, None]).any():
            if not hidden:
                return first_fault(UNGROUPED, ungrouped)
            values = np.where(ungrouped, np.nan, values)
        groups = np.ascontiguousarray(np.where(present | (not hidden), groups, -1).clip(-1))
    return Tile(ids, 0, np.ascontiguousarray(values), groups)


def _fold_chunks(
    values: Any, ids: Sequence[Any], groups: NDArray[Any] | None, hidden: bool, folder: Folder[T]
) -> T | Fault:
    import dask

    if not values.size:
        return folder.start()
    if values.numblocks[1:] != (1, 1):
        # Whole tracks, in chunks no larger than before.
        rows = max(int(np.prod(values.chunksize) // np.prod(values.shape[1:])), 1)
        values = values.rechunk((rows, -1, -1))
    ends, parts = np.cumsum([0, *values.chunks[0]]).tolist(), []
    for chunk, first, last in zip(values.to_delayed().ravel(), ends, ends[1:], strict=False):
        arguments = ids[first:last], None if groups is None else groups[first:last], hidden, folder
        parts.append(dask.delayed(_fold_array)(chunk, *map(opaque, arguments)))
    return merged_lazily(parts, folder).compute()


def opaque(argument: Any) -> Any:
    """Keep Dask from taking an argument apart, or from reading text in it as a task's name."""
    import dask

    return dask.delayed(_Box(argument), traverse=False).content


class _Box:
    def __init__(self, content: Any) -> None:
        self.content = content


def merged_lazily(parts: list[Any], merger: Any) -> Any:
    """One Dask task that merges the totals of `parts`, or passes on the first refusal."""
    import dask

    merger = opaque(merger)
    while len(parts) > 1:
        parts = [
            dask.delayed(_merged)(merger, *parts[first : first + _MERGED_AT_ONCE])
            for first in range(0, len(parts), _MERGED_AT_ONCE)
        ]
    return parts[0]


def _merged(merger: Any, *parts: Any) -> Any:
    for part in parts:
        if isinstance(part, Fault | Exception):
            return part
    # A task may run again after a worker is lost, so its arguments must stay as they were.
    total = copy.deepcopy(parts[0])
    for part in parts[1:]:
        merger.merge(part, total)
    return total
