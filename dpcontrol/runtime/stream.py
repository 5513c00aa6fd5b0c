"""Releasing a signal as it arrives."""

import threading
from collections.abc import Hashable
from typing import Any, NoReturn

import control as ct
import numpy as np

from ..core.checks import Array
from ..core.noise import RandomBits
from .arrays import Block, as_array, by_label, check_type, is_one_step
from .checkpoints import read_checkpoint, write_checkpoint
from .files import FilePath
from .pipeline import Pipeline
from .readings import LongColumns, common_stamps, fill_values, per_query, read_block, read_inputs
from .responses import response
from .stamps import check_follows, seconds


class Stream:
    """One release, made a step or a block at a time in constant memory.

    Get one from `Mechanism.stream`, `Mechanism.device` or `Mechanism.aggregator`. However the
    readings are split, the values equal those of `Mechanism.release` under the same seed. A call
    that raises an error changes nothing.
    """

    def __init__(
        self, pipeline: Pipeline, bits: RandomBits, missing: Any, resume: FilePath | None = None
    ) -> None:
        self._fills = fill_values(missing, pipeline.kinds)
        self._pipeline, self._state, self._bits = pipeline, pipeline.start(), bits
        self._lock = threading.Lock()
        if resume is not None:
            self._pipeline, self._state, generator = read_checkpoint(resume, pipeline)
            if generator is not None:
                # A seeded run goes on as it would have, and warns again.
                self._bits = RandomBits.from_argument(generator)

    @property
    def steps(self) -> int:
        """How many time steps have been released."""
        return self._state.channel.steps

    def step(self, readings: Any, *, inputs: Any = None) -> Array:
        """Release the next value.

        Parameters
        ----------
        readings : array_like
            (participants,) or (participants, signals); a list of these for a list of queries.
            With a further axis for time, last, this is a block of steps.
        inputs : array_like, optional
            The known public inputs at this step.

        Returns
        -------
        ndarray
            (outputs,) for one step, or (outputs, time) for a block.
        """
        pipeline, blocks, single = self._pipeline, [], True
        for entry, kind in zip(
            per_query(readings, pipeline.kinds, pipeline.listed), pipeline.kinds, strict=True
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
        outputs, _ = self._advance(blocks, inputs)
        return outputs[:, 0] if single else outputs

    def release(
        self,
        data: Any,
        *,
        inputs: Any = None,
        id: Hashable = None,
        time: Hashable = None,
        value: Any = None,
    ) -> ct.TimeResponseData:
        """Release the next block, given in any form that `Mechanism.release` takes.

        Time stamps, if the data has them, must follow on from the previous block.
        """
        pipeline, columns = self._pipeline, LongColumns(id, time, value)
        entries = per_query(data, pipeline.kinds, pipeline.listed)
        may_lack = self._fills[0] is not None and not pipeline.fronts
        blocks = [
            read_block(entry, kind, columns, may_lack)
            for entry, kind in zip(entries, pipeline.kinds, strict=True)
        ]
        outputs, stamps = self._advance(blocks, inputs)
        if stamps is None:
            stamps = pipeline.times(self.steps - outputs.shape[1], outputs.shape[1])
        return response(stamps, outputs, pipeline.labels, pipeline.title)

    def _advance(self, blocks: list[Block], inputs: Any) -> tuple[Array, Any]:
        pipeline = self._pipeline
        stamps = common_stamps(blocks, pipeline.kinds, pipeline.dt)
        known = read_inputs(inputs, pipeline.known_inputs, blocks[0].values.shape[2])
        with self._lock:
            state = self._state
            if stamps is not None and state.stamp is not None:
                last, step = state.stamp
                check_follows(stamps, last, state.channel.steps - step, pipeline.dt)
            outputs, state = pipeline.run(state, blocks, self._fills, known, self._bits)
            if stamps is not None:
                stamp = float(seconds(stamps[-1:])[0]), state.channel.steps - 1
                state = state._replace(stamp=stamp)
            self._state = state
        return outputs, stamps

    def checkpoint(self, path: FilePath) -> None:
        """Write the state to `path`, for ``mechanism.stream(resume=path)``.

        **The file holds private data without noise**, so only its owner may read it. Write it
        before publishing the values it covers, and only ever resume from the newest one: a step
        published twice with fresh noise spends the budget twice.
        """
        with self._lock:
            write_checkpoint(path, self._pipeline, self._state, self._bits.generator)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a stream holds private state, and a copy would publish its steps twice; "
            "copy the mechanism, or move the stream with checkpoint(path)"
        )

    def __repr__(self) -> str:
        return f"<Stream of {self._pipeline.title}: {self.steps} steps released>"
