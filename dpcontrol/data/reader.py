"""From the arguments of a stream's call to checked blocks, time stamps and known inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..core.checks import Array
from .arrays import Block, Kind, as_array, by_label, check_type, is_one_step
from .readings import LongColumns, common_stamps, per_query, read_block, read_inputs
from .stamps import check_follows, seconds

# Where a stream is in time, as JSON values; None until it has seen a time stamp.
Position = Any


class Batch(NamedTuple):
    """One block for each kind, over `steps` steps. `single` says that a lone step was given."""

    blocks: list[Block]
    steps: int
    stamps: Any
    inputs: Array
    single: bool = False


class Reader(NamedTuple):
    """Reads the data of `kinds`. With `may_lack`, readings that are not there are gaps."""

    kinds: Sequence[Kind]
    listed: bool
    dt: float | bool
    inputs: tuple[str, ...] = ()
    may_lack: bool = False

    def step(self, readings: Any, inputs: Any = None) -> Batch:
        """The arguments of `Stream.step`."""
        blocks, single = [], True
        for entry, kind in zip(
            per_query(readings, self.kinds, self.listed), self.kinds, strict=True
        ):
            array = entry
            if type(entry) is not np.ndarray:
                is_frame = hasattr(entry, "columns") or isinstance(entry, ct.TimeResponseData)
                array = None if is_frame else as_array(entry, kind.name)
            if array is not None and is_one_step(array.shape, kind):
                check_type(array, kind)
                values = array.reshape(kind.size, len(kind.signals), 1)
                if kind.size == 1 and hasattr(entry, "iloc"):
                    values = by_label(values, entry.index, kind)
                blocks.append(Block(values))
            elif array is not None and array.ndim < 2 and kind.size * len(kind.signals) > 1:
                raise ValueError(
                    f"{kind.name} has shape {array.shape}, but one step must hold the readings of "
                    f"count={kind.size} participants, with {len(kind.signals)} for each"
                )
            else:
                blocks.append(read_block(entry, kind, LongColumns(), may_lack=False))
                single = False
        return self._batch(blocks, inputs, single)

    def release(self, data: Any, inputs: Any = None, **columns: Any) -> Batch:
        """The arguments of `Stream.release`."""
        entries = per_query(data, self.kinds, self.listed)
        blocks = [
            read_block(entry, kind, LongColumns(**columns), self.may_lack)
            for entry, kind in zip(entries, self.kinds, strict=True)
        ]
        return self._batch(blocks, inputs, False)

    def follow(self, position: Position, done: int, batch: Batch) -> Position:
        """The position after `batch`, which must follow on from `done` steps and `position`."""
        if batch.stamps is None:
            return position
        if position is not None:
            last, step = position
            check_follows(batch.stamps, last, done - step, self.dt)
        return float(seconds(batch.stamps[-1:])[0]), done + batch.steps - 1

    def _batch(self, blocks: list[Block], inputs: Any, single: bool) -> Batch:
        stamps, steps = common_stamps(blocks, self.kinds, self.dt), blocks[0].values.shape[2]
        return Batch(blocks, steps, stamps, read_inputs(inputs, len(self.inputs), steps), single)
