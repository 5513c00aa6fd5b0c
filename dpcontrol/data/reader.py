"""From the arguments of a stream's call to checked blocks, time stamps and known inputs."""

from collections.abc import Hashable, Mapping, Sequence, Set
from typing import Any, NamedTuple, Protocol, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..core.checks import Array
from .arrays import Block, Kind, as_array, by_label, check_type, is_one_step
from .forms import is_table, is_xarray
from .inputs import read_inputs
from .labels import as_list, is_blank, is_mapping, match_names, read_groups, require_distinct
from .position import Position, follow
from .readings import Request, common_stamps, per_query, read_block
from .stamps import seconds
from .times import read_timepts

__all__ = ["Batch", "Data", "Inputs", "Position", "Reader"]

_NO_INPUTS = np.zeros((0, 1))


class Table(Protocol):
    """A table of pandas, polars, pyarrow or Dask, eager or lazy."""

    @property
    def columns(self) -> Any: ...


class ArrowDataset(Protocol):
    def to_batches(self) -> Any: ...


class Response(Protocol):
    """A `control.TimeResponseData`, which as an untyped class would let anything pass."""

    @property
    def outputs(self) -> Any: ...


Readings: TypeAlias = ArrayLike | Table | ArrowDataset | Response | Sequence[Response]
Data: TypeAlias = Readings | Sequence[Readings]
Inputs: TypeAlias = ArrayLike | Table | Mapping[str, ArrayLike]


class Batch(NamedTuple):
    """One block for each kind, over `steps` steps. `single` says that a lone step was given.

    `end` is the time at which the last step of any timepts ends.
    """

    blocks: list[Block]
    steps: int
    stamps: Any
    inputs: Array
    single: bool = False
    first_row: int | None = None
    end: float | None = None


class Reader(NamedTuple):
    """Reads the data of `kinds`. With `may_lack`, readings that are not there are gaps."""

    kinds: Sequence[Kind]
    listed: bool
    dt: float | bool
    inputs: tuple[str, ...] = ()
    may_lack: bool = False

    def step(self, readings: Any, inputs: Any = None, ids: Any = None, group: Any = None) -> Batch:
        """The arguments of `Stream.step`."""
        kind = self.kinds[0]
        if type(readings) is np.ndarray and ids is group is kind.groups is None:
            # A live stream spends its time here.
            size, signals, shape = kind.size, len(kind.signals), readings.shape
            fits = shape == (size, signals) or (signals == 1 and shape == (size,))
            if fits and len(self.kinds) == 1 and readings.dtype.kind == "f":
                has_inputs = self.inputs or inputs is not None
                known = read_inputs(inputs, self.inputs, 1) if has_inputs else _NO_INPUTS
                return Batch([Block(readings.reshape(-1, signals, 1))], 1, None, known, True)
        entries = per_query(readings, self.kinds, self.listed)
        blocks, single = [], True
        for entry, kind, names, groups in zip(
            entries, self.kinds, self._each(ids, "ids"), self._groups(group), strict=True
        ):
            block = _one_step(entry, kind, names is not None, self.may_lack)
            if block is None:
                # Groups are read after ids, to which they may refer.
                early, groups = (groups, None) if names is None else (None, groups)
                block = read_block(entry, kind, Request(self.dt, self.may_lack, group=early))
                single = False
            if names is not None:
                block = _named(block, names, kind)
            if groups is not None:
                rows = range(block.values.shape[0]) if block.ids is None else block.ids
                block = block._replace(groups=read_groups(groups, rows, block.steps, kind))
            blocks.append(block)
        return self._batch(blocks, inputs, single)

    def release(
        self,
        data: Any,
        inputs: Any = None,
        *,
        id: Hashable = None,
        time: Hashable = None,
        value: Any = None,
        timepts: Any = None,
        group: Any = None,
        position: Position = None,
    ) -> Batch:
        """The arguments of `Stream.release`, for a stream that is at `position`."""
        end = position.get("end") if isinstance(position, dict) else None
        bins = None if timepts is None else read_timepts(timepts, self.dt).after(end)
        entries = per_query(data, self.kinds, self.listed)
        blocks = [
            read_block(entry, kind, Request(self.dt, self.may_lack, id, time, value, bins, groups))
            for entry, kind, groups in zip(entries, self.kinds, self._groups(group), strict=True)
        ]
        batch = self._batch(blocks, inputs, False, time)
        return batch if bins is None else batch._replace(end=float(seconds(bins.edges[-1:])[0]))

    def follow(self, position: Position, done: int, batch: Batch) -> Position:
        """The position after `batch`, which must follow on from `done` steps and `position`."""
        if batch.stamps is None and batch.first_row is None:
            return position
        return follow(position, done, self.dt, batch.stamps, batch.first_row, batch.end)

    def _each(self, given: Any, name: str) -> Sequence[Any]:
        """A list that goes with the rows, for each query."""
        if given is None:
            return [None] * len(self.kinds)
        nested = isinstance(given, list | tuple) and len(given) == len(self.kinds)
        nested = nested and all(each is None or np.iterable(each) for each in given)
        if self.listed and nested and not any(isinstance(each, str) for each in given):
            return given
        if len(self.kinds) == 1:
            return [given]
        raise ValueError(f"{name} must hold one list for each of the {len(self.kinds)} queries")

    def _groups(self, group: Any) -> Sequence[Any]:
        if group is not None and all(kind.groups is None for kind in self.kinds):
            raise ValueError("group= is for a query with groups; list their names in groups=")
        shared = is_mapping(group) or not isinstance(group, list | tuple | np.ndarray)
        given = [group] * len(self.kinds) if shared else self._each(group, "group")
        for kind, each in zip(self.kinds, given, strict=True):
            if kind.groups is not None and each is None:
                raise ValueError(
                    f"the query has groups; pass group= to say who in {kind.name} is in which"
                )
        return [
            None if kind.groups is None else each
            for kind, each in zip(self.kinds, given, strict=True)
        ]

    def _batch(self, blocks: list[Block], inputs: Any, single: bool, time: Any = None) -> Batch:
        stamps, steps = common_stamps(blocks, self.kinds), blocks[0].steps
        # Real time stamps say more than row numbers.
        rows = [block.first_row for block in blocks if block.first_row is not None]
        dated = any(block.stamps is not None and not block.first_row for block in blocks)
        first_row = max(rows) if rows and not dated else None
        known = read_inputs(inputs, self.inputs, steps, stamps, first_row, time)
        return Batch(blocks, steps, stamps, known, single, first_row)


def _one_step(entry: Any, kind: Kind, named: bool, may_lack: bool) -> Block | None:
    """`entry` as one step, or None if it is a block of steps."""
    signals, labels = len(kind.signals), None
    if type(entry) is not np.ndarray:
        if isinstance(entry, str | bytes | Mapping | Set):
            raise TypeError(
                f"{kind.name} must be an array or a list, got {type(entry).__name__}; name the "
                "participants with ids="
            )
        if is_xarray(entry):
            timed = any(dim == "time" or entry[dim].dtype.kind in "Mm" for dim in entry.dims)
            if timed or hasattr(entry, "data_vars") or entry.ndim > 2:
                return None
            if entry.ndim == 2:
                if "signal" not in entry.dims and not is_one_step(entry.shape, kind):
                    return None
                from .wide import from_xarray

                return from_xarray(entry.expand_dims("time"), kind, None, "time", None, False)
            entry = entry.to_pandas()
        if isinstance(entry, ct.TimeResponseData):
            return None
        if is_table(entry):
            from .frames import to_pandas
            from .wide import matrix

            is_series = not hasattr(type(entry), "columns") and hasattr(entry, "to_frame")
            if not (is_series or named):
                return None
            frame = to_pandas(entry, kind.name)
            if is_series:
                labels = frame.index.tolist() if is_mapping(frame.iloc[:, 0]) else None
                entry = matrix(frame, kind.name)[0]
            else:  # A row for each of the ids.
                places = match_names(frame.columns.tolist(), kind.signals, kind.name)
                entry = matrix(frame.iloc[:, places], kind.name).T
        entry = as_array(entry, kind.name)
    if labels is not None and kind.size == 1 < signals and may_lack and len(labels) < signals:
        places = match_names(labels, kind.signals, kind.name, may_lack)
        entry, labels = np.ma.MaskedArray(entry[places], np.less(places, 0)), None
    if not is_one_step(entry.shape, kind):
        if entry.ndim < 2 and (kind.size or 1) * signals > 1:
            count = "any number of" if kind.size is None else f"count={kind.size}"
            raise ValueError(
                f"{kind.name} has shape {entry.shape}, but one step must hold the readings of "
                f"{count} participants, with {signals} for each"
            )
        return None
    check_type(entry, kind)
    block = Block(entry.reshape(entry.size // signals, signals, 1))
    if labels is not None and signals > 1:
        return Block(by_label(block.values, labels, kind))
    if labels is not None and not named and (kind.size is None or kind.groups is not None):
        return _named(block, labels, kind)
    return block


def _named(block: Block, ids: Any, kind: Kind) -> Block:
    names = as_list(ids, "ids")
    if block.ids is not None:
        raise ValueError(f"{kind.name} has labels of its own; leave out ids=")
    if len(names) != block.values.shape[0]:
        raise ValueError(
            f"ids names {len(names)} participants, but {kind.name} has the readings of "
            f"{block.values.shape[0]}; give one id for each row"
        )
    if any(map(is_blank, names)):
        raise ValueError("ids holds None or NaN; give each participant an id")
    require_distinct(names, "ids", "id")
    return block._replace(ids=names)
