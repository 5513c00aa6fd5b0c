"""Releasing a signal as it arrives."""

import threading
from collections.abc import Hashable
from typing import Any, NoReturn

import control as ct

from ..core.checks import Array
from ..core.noise.bits import RandomBits
from ..data.reader import Batch, Reader
from ..data.readings import (
    fill_values,
)
from ..data.responses import response
from .checkpoints import read_checkpoint, write_checkpoint
from .files import FilePath
from .pipeline import Pipeline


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
        may_lack = self._fills[0] is not None and not pipeline.fronts
        inputs = pipeline.input_labels[: pipeline.known_inputs]
        self._reader = Reader(pipeline.kinds, pipeline.listed, pipeline.dt, inputs, may_lack)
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
        batch = self._reader.step(readings, inputs)
        outputs = self._advance(batch)
        return outputs[:, 0] if batch.single else outputs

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
        batch = self._reader.release(data, inputs, id=id, time=time, value=value)
        pipeline, outputs, stamps = self._pipeline, self._advance(batch), batch.stamps
        if stamps is None:
            stamps = pipeline.times(self.steps - outputs.shape[1], outputs.shape[1])
        return response(stamps, outputs, pipeline.labels, pipeline.title)

    def _advance(self, batch: Batch) -> Array:
        with self._lock:
            state = self._state
            stamp = self._reader.follow(state.stamp, state.channel.steps, batch)
            outputs, state = self._pipeline.run(
                state, batch.blocks, self._fills, batch.inputs, self._bits
            )
            self._state = state._replace(stamp=stamp)
        return outputs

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
