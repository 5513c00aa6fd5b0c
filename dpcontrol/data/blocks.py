"""From a recording to the block that the gate takes, a tile of participants at a time."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ..core.blocks import Block, Fault, Reducer, Tile, reduce_tiles
from .arrays import Recording, Schema, as_floats, is_lazy, usable_floats

T = TypeVar("T")

TILE_READINGS = 2**17  # A megabyte, which stays in the cache.
_MERGED_AT_ONCE = 8  # Fewer tasks, against more partial totals in a worker's memory.
_DOUBLE, _IN_MEMORY = np.dtype(float), (np.ndarray, np.memmap)


class TiledReadings(ABC):
    """Readings that are not held as one array. `shape` is that of the array that they stand for."""

    shape: tuple[Any, int, int]

    @abstractmethod
    def reduce(self, reducer: Reducer[T]) -> T | Fault: ...


class RecordedBlock(Block):
    """A `recording` as tiles of doubles. Where it holds those already, they are not copied."""

    def __init__(self, recording: Recording, schema: Schema) -> None:
        self._recording, self._hidden, values = recording, schema.hidden, recording.values
        self.name, self.signals, self.stamps = schema.name, schema.signals, recording.stamps
        self.steps = values.shape[2]
        self.has_ids, self.has_offsets = recording.ids is not None, recording.offsets is not None
        if recording.residuals is None and _is_canonical(values):
            self.array = values
        elif isinstance(values, TiledReadings):
            self.has_ids, self.has_offsets = True, self.has_offsets or schema.timed

    def reduce(self, reducer: Reducer[T]) -> T | Fault:
        recording, values = self._recording, self._recording.values
        if isinstance(values, TiledReadings):
            return values.reduce(reducer)
        if not is_lazy(values):
            return _reduce_array(values, recording, self._hidden, reducer)
        if not values.size:
            return reducer.start()
        if values.numblocks[1:] != (1, 1):
            # All of a participant's steps in one chunk, and the chunks no larger than before.
            rows = max(int(np.prod(values.chunksize) // np.prod(values.shape[1:])), 1)
            values = values.rechunk((rows, -1, -1))
        return self._task(values, values.to_delayed().ravel(), reducer).compute()

    def reduce_by_span(self, reducer_for: Callable[[int], Reducer[T]]) -> list[T] | Fault:
        if not is_lazy(values := self._recording.values) or self._recording.groups is not None:
            return super().reduce_by_span(reducer_for)
        import dask

        values = values.rechunk({1: -1})
        columns, lengths = values.to_delayed()[:, 0].T, values.chunks[2]
        tasks = [
            self._task(values, column, reducer_for(length))
            for column, length in zip(columns, lengths, strict=True)
        ]
        totals = list(dask.compute(*tasks))
        for first, total in zip(np.cumsum([0, *lengths]).tolist(), totals, strict=False):
            if isinstance(total, Fault):
                return total._replace(step=first + total.step)
        return totals

    def _task(self, values: Any, chunks: Sequence[Any], reducer: Reducer[Any]) -> Any:
        """Workers only sum, which is repeatable. Filtering and noise stay with the caller."""
        import dask

        ends, parts = np.cumsum([0, *values.chunks[0]]).tolist(), []
        for chunk, first, last in zip(chunks, ends, ends[1:], strict=False):
            arguments = _labels(self._recording, slice(first, last)), self._hidden, reducer
            parts.append(dask.delayed(_reduce_array)(chunk, *map(opaque, arguments)))
        return merged_lazily(parts, reducer)


def step_block(values: Any, schema: Schema) -> Block:
    """One step's (participants, signals, 1) readings, which have no labels."""
    if _is_canonical(values):
        return _PlainStep(values, schema)
    return RecordedBlock(Recording(values), schema)


class _PlainStep(Block):
    """A plain sum needs only the `array`, so the recording is made when tiles are wanted."""

    steps = 1

    def __init__(self, array: Any, schema: Schema) -> None:
        self.array, self._schema = array, schema
        self.name, self.signals = schema.name, schema.signals

    def reduce(self, reducer: Reducer[T]) -> T | Fault:
        return RecordedBlock(Recording(self.array), self._schema).reduce(reducer)


def _is_canonical(values: Any) -> bool:
    """Whether the kernels can read these values where they lie."""
    plain = type(values) in _IN_MEMORY and values.dtype == _DOUBLE
    return plain and (flags := values.flags).c_contiguous and flags.aligned


def _labels(recording: Recording, rows: slice) -> Recording:
    """These participants' part of `recording`, without their values."""
    ids = range(recording.values.shape[0]) if recording.ids is None else recording.ids
    beside = recording.groups, recording.residuals, recording.offsets
    groups, residuals, offsets = (None if each is None else each[rows] for each in beside)
    return Recording(None, ids[rows], groups=groups, residuals=residuals, offsets=offsets)


def _reduce_array(values: Any, labels: Recording, hidden: bool, reducer: Reducer[T]) -> T | Fault:
    tiles = _tiles(labels._replace(values=values), hidden) if values.size else ()
    return reduce_tiles(tiles, reducer, reducer.start())


def _tiles(recording: Recording, hidden: bool) -> Iterator[Tile | Fault]:
    size, signals, steps = recording.values.shape
    count = max(TILE_READINGS // (signals * steps), 1)
    for first in range(0, size, count):
        rows = slice(first, first + count)
        values, labels = recording.values[rows], _labels(recording, rows)
        ids, groups = labels.ids or (), labels.groups
        if not _is_canonical(values):
            values = usable_floats(values) if hidden else as_floats(values)
        if isinstance(values, Fault):
            yield values._replace(id=ids[values.participant])
            return
        if groups is not None:
            groups = np.broadcast_to(groups, (len(values), steps))
        yield Tile(ids, 0, values, groups, labels.residuals, labels.offsets)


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
