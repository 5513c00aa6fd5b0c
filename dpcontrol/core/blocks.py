"""The one form in which readings reach the gate, whatever array or table they came from.

A block holds each participant's readings over some steps, as doubles, with NaN where there is
none. It may be too large for memory, so it is handed over a tile of participants at a time.
"""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from .checks import Array
from .errors import PrivateRefusalError

T = TypeVar("T")

MISSING = (
    "is missing (NaN or masked), and readings must be finite; to put a public value in each "
    "gap, pass missing=<that value>, or with a model, missing='skip' for a signal that all lack"
)
INFINITE = "is infinite, and readings must be finite; correct it, or mark it as missing with NaN"
UNGROUPED = "is in none of the query's groups; list its group in groups=, or leave the reading out"


class Tile(NamedTuple):
    """All the readings that some participants have in a block.

    Attributes
    ----------
    ids : sequence
        Who they are. No participant is in two tiles of one block.
    first : int
        The step of the block at which `values` begins. With a fixed count of participants, every
        tile spans the whole block.
    values : (participants, signals, span)
        Contiguous doubles. They may be the user's own memory, and must not be changed.
    groups : (participants, span) or None
        The index of each reading's group, or a negative number for none.
    residuals : like `values`, or None
        Where several rows made one reading, what its double lacks; see `sums.rows`.
    offsets : like `values`, or None
        How far into its step each reading was made, in steps. They leave the gate without noise,
        so only a query whose time stamps are public may have them.
    """

    ids: Sequence[Any]
    first: int
    values: Array
    groups: NDArray[Any] | None = None
    residuals: Array | None = None
    offsets: Array | None = None


class Fault(NamedTuple):
    """Why a reading was refused, and its index. An `id` stands in for the first index.

    It is returned and not raised, because Dask logs the arguments of a task that fails. It is
    `private` if it shows something that the query protects, such as the size of a reading.
    """

    cause: str
    participant: int
    signal: int
    step: int
    id: Any = None
    private: bool = False

    def error(self, name: str, signals: Sequence[str], stamps: Any, first: int = 0) -> ValueError:
        """For the data called `name`, whose step 0 is the stream's step `first`."""
        who = self.participant if self.id is None else self.id
        what = f", signal {signals[self.signal]!r}" if len(signals) > 1 else ""
        when = f"step {first + self.step}" if stamps is None else f"time {stamps[self.step]}"
        return (PrivateRefusalError if self.private else ValueError)(
            f"{name}: the reading of participant {who!r}{what} at {when} {self.cause}"
        )


class Reducer(Protocol[T]):
    """A total over participants, built in place. It is pickled for a cluster's workers."""

    def start(self) -> T: ...

    def add(self, total: T, tile: Tile) -> Fault | None:
        """The indices of a fault count from the tile's corner."""

    def merge(self, part: T, total: T) -> None: ...


class Block(ABC):
    """The readings of one query's participants over `steps` steps.

    Attributes
    ----------
    name, signals, stamps
        What an error calls the data, its signals and its steps. `stamps` may be None.
    has_ids : bool
        Whether the participants have labels, and not just the numbers of their rows.
    has_offsets : bool
        Whether a tile may have `Tile.offsets`.
    array : (participants, signals, time) or None
        All the readings, if they already lie in memory as contiguous doubles with no residuals.
    membership : mapping or None
        For public groups: each participant's key and group, as far as a mapping in the call named
        them. It is empty if the call gave a list, and None if the groups may have come from rows.
    """

    name: str
    signals: Sequence[str]
    steps: int
    stamps: Any = None
    has_ids: bool = False
    has_offsets: bool = False
    array: Array | None = None
    membership: Mapping[str, int] | None = None

    @abstractmethod
    def reduce(self, reducer: Reducer[T]) -> T | Fault:
        """The total of `reducer` over tiles that hold each participant exactly once."""

    def reduce_by_span(self, reducer_for: Callable[[int], Reducer[T]]) -> list[T] | Fault:
        """The totals of consecutive spans of steps, for a sum that treats each step by itself.

        `reducer_for` is given the length of a span. Data that is stored in such spans then need
        not be rearranged.
        """
        total = self.reduce(reducer_for(self.steps))
        return total if isinstance(total, Fault) else [total]

    def whole(self) -> Tile | Fault:
        """A fixed count of participants in one tile, by their keys or else by their rows."""
        tiles = self.reduce(Collecting())
        if isinstance(tiles, Fault):
            return tiles
        ids = [id for tile in tiles for id in tile.ids]
        keys = list(map(participant_key, ids)) if self.has_ids else ids
        order = sorted(range(len(ids)), key=keys.__getitem__)
        values, residuals = np.concatenate([tile.values for tile in tiles])[order], None
        if any(tile.residuals is not None for tile in tiles):
            residuals = np.concatenate(list(map(residuals_of, tiles)))[order]
        return Tile([ids[row] for row in order], 0, values, None, residuals)

    def accepted(self, result: T | Fault, first: int) -> T:
        """`result`, or its error if it is a fault. The block begins at step `first`."""
        if isinstance(result, Fault):
            raise result.error(self.name, self.signals, self.stamps, first)
        return result


class TiledBlock(Block):
    """A block whose tiles are at hand."""

    def __init__(
        self, tiles: Sequence[Tile], steps: int, name: str = "data", signals: Sequence[str] = ()
    ) -> None:
        self._tiles, self.steps, self.name, self.signals = tiles, steps, name, signals

    def reduce(self, reducer: Reducer[T]) -> T | Fault:
        return reduce_tiles(self._tiles, reducer, reducer.start())


class Collecting:
    """A `Reducer` that keeps the tiles themselves."""

    def start(self) -> list[Tile]:
        return []

    def add(self, total: list[Tile], tile: Tile) -> None:
        total.append(tile)

    def merge(self, part: list[Tile], total: list[Tile]) -> None:
        total.extend(part)


def reduce_tiles(tiles: Iterable[Tile | Fault], reducer: Reducer[T], total: T) -> T | Fault:
    """Add `tiles` to `total`, up to the first fault."""
    for tile in tiles:
        if isinstance(tile, Fault):
            return tile
        if fault := reducer.add(total, tile):
            return fault._replace(step=tile.first + fault.step, id=tile.ids[fault.participant])
    return total


def residuals_of(tile: Tile) -> Array:
    return np.zeros(tile.values.shape) if tile.residuals is None else tile.residuals


def first_fault(cause: str, refused: NDArray[np.bool_], private: bool = False) -> Fault:
    """The fault of the first (participant, signal, step) that is `refused`."""
    participant, signal, step = map(int, np.unravel_index(np.argmax(refused), refused.shape))
    return Fault(cause, participant, signal, step, None, private)


def non_finite(readings: Array) -> Fault | None:
    for cause, refused in ((MISSING, np.isnan(readings)), (INFINITE, np.isinf(readings))):
        if refused.any():
            return first_fault(cause, refused)
    return None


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
