"""Releasing a signal as it arrives."""

import os
import sys
import threading
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..core.checks import Array
from ..core.errors import ModelWarning
from ..core.evidence import Evidence
from ..core.noise.bits import RandomBits
from ..data.reader import Batch, Data, Inputs, Reader
from ..data.readings import fill_values
from ..data.responses import Response, response
from ..estimation.postfilter import Estimate
from .checkpoints import read_checkpoint, write_checkpoint
from .files import FilePath
from .fronts.nonlinear import NonlinearFront
from .pipeline import Pipeline

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class Stream:
    """One release, made a step or a block at a time in constant memory.

    Get one from `Mechanism.stream`, `Mechanism.device` or `Mechanism.aggregator`. However the
    readings are split, the values equal those of `Mechanism.release` under the same seed. A call
    that raises an error changes nothing. A `ModelWarning` comes after the stream has advanced.
    """

    def __init__(
        self, pipeline: Pipeline, bits: RandomBits, missing: Any, resume: FilePath | None = None
    ) -> None:
        self._fills = fill_values(missing, pipeline.kinds)
        if pipeline.gaps_are_absences:
            self._fills = fill_values(0, pipeline.kinds)
        self._pipeline, self._state, self._bits = pipeline, pipeline.start(), bits
        self._lock, self._process = threading.Lock(), os.getpid()
        self._last: tuple[Estimate, bool] | None = None
        has_states = any(isinstance(front, NonlinearFront) for front in pipeline.fronts)
        may_lack = self._fills[0] is not None and not has_states
        self._reader = Reader(
            pipeline.kinds, pipeline.listed, pipeline.dt, pipeline.input_labels, may_lack
        )
        if resume is not None:
            self._pipeline, self._state, generator = read_checkpoint(resume, pipeline)
            if generator is not None:
                # A seeded run goes on as it would have, and warns again.
                self._bits = RandomBits.from_argument(generator)

    @property
    def steps(self) -> int:
        """How many time steps have been released."""
        return self._state.channel.steps

    @property
    def std(self) -> Array | None:
        """The standard errors of what `step` last returned, in the same shape; None before that."""
        if self._last is None:
            return None
        (values, std, _), single = self._last
        return std[..., 0].copy() if single else np.broadcast_to(std, values.shape).copy()

    def step(
        self,
        readings: Data,
        *,
        inputs: Inputs | None = None,
        ids: Sequence[Any] | Array | None = None,
        group: Any = None,
        public: ArrayLike | None = None,
    ) -> Array:
        """Release the next value.

        Parameters
        ----------
        readings : array_like
            (participants,) or (participants, signals); a list of these for a list of queries.
            With a further axis for time, last, this is a block of steps.
        inputs : array_like, optional
            The known public inputs at this step.
        ids : list, optional
            Who each row is, where any number may be present. By default it is the row's number.
        group : list, optional
            For a `SeriesQuery` with groups: the group of each row.
        public : array_like, optional
            For the `Mechanism.aggregator` of a plant with owners: the outputs that have no owner.

        Returns
        -------
        ndarray
            (outputs,) for one step, or (outputs, time) for a block.
        """
        if self._pipeline.join is not None:
            readings = self._pipeline.join(readings, public)
        elif public is not None:
            raise ValueError(
                "public= is for the aggregator of a query with owners; give any other stream all "
                "outputs as its readings"
            )
        batch = self._reader.step(readings, inputs, ids, group)
        values, _, alarm = self._advance(batch)[0]
        released = values[..., 0] if batch.single else values
        if alarm:
            warn_of(alarm, released)
        return released

    def release(
        self,
        data: Data,
        *,
        inputs: Inputs | None = None,
        id: Hashable = None,
        time: Hashable = None,
        value: Hashable | Sequence[Hashable] = None,
        timepts: ArrayLike | None = None,
        group: Any = None,
    ) -> Response:
        """Release the next block, given in any form that `Mechanism.release` takes.

        Time stamps, if the data has them, must follow on from the previous block.
        """
        columns: dict[str, Any] = {"id": id, "time": time, "value": value, "group": group}
        position = self._state.stamp
        batch = self._reader.release(data, inputs, timepts=timepts, position=position, **columns)
        pipeline, ((values, std, alarm), evidence) = self._pipeline, self._advance(batch)
        stamps = (
            pipeline.times(evidence.first, batch.steps) if batch.stamps is None else batch.stamps
        )
        # A copy, because the user may change their own array of inputs later.
        evidence = evidence._replace(inputs=evidence.inputs.copy())
        released = response(
            stamps, values, pipeline.labels, pipeline.title, std=std, evidence=evidence
        )
        released._design = pipeline.design
        if alarm:
            warn_of(alarm, released)
        return released

    def _advance(self, batch: Batch) -> tuple[Estimate, Evidence]:
        self._require_own_process()
        with self._lock:
            state = self._state
            stamp = self._reader.follow(state.stamp, state.channel.steps, batch)
            estimate, evidence, state = self._pipeline.run(state, batch, self._fills, self._bits)
            self._state = state if stamp is state.stamp else state._replace(stamp=stamp)
            self._last = estimate, batch.single
        return estimate, evidence

    def _require_own_process(self) -> None:
        if os.getpid() != self._process:
            raise RuntimeError(
                "this stream was copied by a fork, and both copies could publish the same steps; "
                "start or resume the stream in the process that runs it"
            )

    def checkpoint(self, path: FilePath) -> None:
        """Write the state to `path`, for ``mechanism.stream(resume=path)``.

        **The file holds private data without noise**, so only its owner may read it. Write it
        before publishing the values it covers, and only ever resume from the newest one: a step
        published twice with fresh noise spends the budget twice.
        """
        self._require_own_process()
        with self._lock:
            write_checkpoint(path, self._pipeline, self._state, self._bits.generator)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a stream holds private state, and a copy would publish its steps twice; "
            "copy the mechanism, or move the stream with checkpoint(path)"
        )

    def __repr__(self) -> str:
        return f"<Stream of {self._pipeline.title}: {self.steps} steps released>"


def warn_of(message: str, released: object) -> None:
    """Blame the user's own line. The warning holds the release, in case it is raised."""
    warning, frame, level = ModelWarning(message), sys._getframe(), 1
    warning.released = released
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
