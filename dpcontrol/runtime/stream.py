"""Releasing a signal as it arrives."""

import contextlib
import numbers
import os
import sys
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..core.certificate import require_within_horizon
from ..core.checks import Array, whole
from ..core.compiler import go_live
from ..core.errors import ModelWarning
from ..core.evidence import Evidence
from ..core.gate import Batch
from ..core.noise.bits import RandomBits
from ..core.process import ProcessLock
from ..data.calendars import later_times
from ..data.inputs import read_inputs
from ..data.reader import Call, Data, Inputs, Reader
from ..data.readings import fill_values
from ..data.responses import Response
from ..data.timepts import read_timepts
from .checkpoint_files import CheckpointFiles
from .checkpoints import restore, state_fields
from .data_warnings import DataWarnings
from .files import FilePath, understanding
from .journal import Journal
from .journaled import JournaledRunner
from .pipeline import Pipeline, StreamState
from .results import Outcome, forecast_of, future_of, release_of
from .runner import Measured, Runner

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_FORKED = (
    "this stream was copied by a fork, and both copies could publish the same steps; "
    "start or resume the stream in the process that runs it"
)
_PRIVATE = "This file holds private data without noise. Guard it like the readings."
_MOST_SKIPPED = 10**7


class Stream:
    """One release, made a step or a block at a time in constant memory.

    Get one from `Mechanism.stream`, `Mechanism.device` or `Mechanism.aggregator`. However the
    readings are split, the values equal those of `Mechanism.release` under the same seed. A call
    whose data is refused changes nothing. A `ModelWarning` comes after the stream has advanced.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        bits: RandomBits,
        missing: Any,
        resume: FilePath | None = None,
        journal: FilePath | None = None,
        *,
        live: bool = True,
    ) -> None:
        """A stream that is not `live` serves one batch, so it may wait for the compiler."""
        self._fills = fill_values(missing, pipeline.schemas)
        if pipeline.gaps_are_absences:
            self._fills = fill_values(0, pipeline.schemas)
        self._runner = Runner(pipeline, bits)
        self._files = CheckpointFiles(pipeline.part, pipeline.identity)
        self._lock = ProcessLock(RuntimeError, _FORKED)
        self._last: Outcome | None = None
        self._warnings = DataWarnings(pipeline, self._fills)
        may_lack = self._fills[0] is not None and not any(
            query._needs_everyone for query in pipeline.queries
        )
        self._reader = (pipeline.queries[0]._reader_type if pipeline.queries else Reader)(
            pipeline.schemas, pipeline.listed, pipeline.dt, pipeline.input_labels, may_lack
        )
        if resume is not None:
            document = self._files.read(resume)
            with understanding(resume):
                restore(self._runner, document)
        if journal is not None:
            opened = Journal(journal, self._files.design)
            self._runner = JournaledRunner(self._runner, opened, resume)
            self._files.journal = opened.key
        if resume is not None:
            self._files.hand_over(resume, document)
        if live:
            go_live(self)

    @property
    def steps(self) -> int:
        """How many time steps have been released."""
        return self._runner.steps

    @property
    def _pipeline(self) -> Pipeline:
        return self._runner.pipeline

    @property
    def _state(self) -> StreamState:
        return self._runner.state

    @property
    def _release_key(self) -> str:
        """What tells a journal's release from all others."""
        return self._journaled().journal.key

    @property
    def std(self) -> Array | None:
        """The standard errors of what `step` last returned, in the same shape; None before that."""
        if self._last is None:
            return None
        values, std, _ = self._last.estimate
        return (
            std[..., 0].copy() if self._last.single else np.broadcast_to(std, values.shape).copy()
        )

    @property
    def channel(self) -> Array | None:
        """The noisy channel of the last call: (rows,) for one step, or (rows, time)."""
        return self._found("channel")

    @property
    def innovations(self) -> Array | None:
        """What was not expected of that `channel`, as unit white noise under the model."""
        return self._found("innovations")

    @property
    def covariance(self) -> Array | None:
        """That of the last call's errors: (outputs, outputs), or with a last axis for time."""
        return self._found("covariance")

    def _found(self, name: str) -> Array | None:
        if (last := self._last) is None:
            return None
        return last.shaped(getattr(last.findings(self._pipeline.postfilter), name))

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
        return self._values_of(self._advance(self._read(readings, inputs, ids, group, public)))

    def correct(
        self,
        readings: Data,
        *,
        inputs: Inputs | None = None,
        ids: Sequence[Any] | Array | None = None,
        group: Any = None,
        public: ArrayLike | None = None,
    ) -> Array:
        """Release this step's estimate, before this step's known inputs exist.

        Compute the control from it, and then complete the step with `predict`. Together the two
        equal `step`. The arguments are as for one `step`, but `inputs` is needed only for those
        that act directly on the readings, through ``D``; a dict may name just those.

        Returns
        -------
        ndarray
            (outputs,)
        """
        call = self._read(readings, self._inputs_so_far(inputs), ids, group, public)
        if call.steps != 1:
            raise ValueError(f"correct takes one step, got {call.steps}; give a block to step")
        return self._values_of(self._advance(call, completes=False))

    def predict(self, inputs: Inputs | None = None) -> None:
        """Complete the step that `correct` began, with the known inputs that were applied.

        They reach later estimates without noise, so they must be public, as a control that was
        computed from released values is.
        """
        known = self._reader.step_inputs(inputs)
        with self._lock.held():
            self._runner.complete(known)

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

        Time stamps, if the data has them, must follow on from the previous block. With a journal
        they may also reach back: steps that were published before get their stored values, whatever
        the data now says.
        """
        columns: dict[str, Any] = {"id": id, "time": time, "value": value, "group": group}
        return self._released(self._read_block(data, inputs, timepts=timepts, **columns))

    def _read_block(self, data: Data, inputs: Inputs | None, **layout: Any) -> Call:
        return self._reader.release(data, inputs, position=self._state.position, **layout)

    def _released(self, call: Call) -> Response:
        outcome = self._advance(call)
        released = release_of(self._pipeline, outcome, call.stamps)
        if outcome.estimate.alarm:
            warn_of(outcome.estimate.alarm, released)
        return released

    def skip(self, steps: int | ArrayLike = 1, *, inputs: Inputs | None = None) -> None:
        """Pass steps that have no data, as in an outage. The filter learns nothing from them.

        They are gone for good. In a journal they hold the filter's predictions, with their ``std``.

        Parameters
        ----------
        steps : int or array_like
            How many, or their `timepts`. With a journal, those that are published stay as they are.
        inputs : array_like, optional
            The known public inputs at those steps, as (inputs, steps).
        """
        pipeline, is_number = self._pipeline, not np.ndim(steps)
        if is_number and not isinstance(steps, numbers.Real | np.ndarray):
            raise TypeError(
                "steps must be a number of steps, or a list of their times as in timepts; got "
                f"{type(steps).__name__}"
            )
        if not is_number and not np.size(steps):
            return
        if not is_number:
            bins = read_timepts(steps, pipeline.dt, self._state.position)
            count, stamps = len(bins.stamps), bins.stamps
        elif count := whole("steps", steps, least=0):
            stamps = bins = None
            require_within_horizon(self.steps + count, pipeline.gate.most_steps)
            if count > _MOST_SKIPPED:
                raise ValueError(f"steps must be at most {_MOST_SKIPPED} in one call, got {count}")
            if (stamped := self._runner.stamped) is not None and stamped.end <= self.steps:
                with contextlib.suppress(ValueError):  # One stamp may not tell the calendar.
                    ahead = self.steps - stamped.end + count
                    stamps = later_times(stamped.stamps, pipeline.dt, ahead)[-count:]
        else:
            return

        def measure(state: StreamState, call: Call) -> Measured:
            first, position = state.gate.steps, state.position
            require_within_horizon(first + call.steps, pipeline.gate.most_steps)
            if not is_number:  # Times that were only inferred must not bind the next block.
                position = self._reader.follow(position, first, call)
            sent, gate = pipeline.gate.skip(state.gate, call.steps)
            flows = tuple(each.flows for each in sent if each.flows is not None) or None
            lost = Evidence.without_channel(pipeline.rows, call.inputs, first)
            return lost._replace(flows=flows), gate, position, ""

        call = Call([], count, stamps, self._skipped_inputs(inputs, count, stamps), bins=bins)
        with self._lock.held():
            self._last = self._runner.advance(call, measure)

    def history(self) -> Response:
        """All that the journal has published, as one response that `smooth` and `total` accept."""
        with self._lock.held():
            outcome, stamps = self._journaled().history()
        return release_of(self._pipeline, outcome, stamps)

    def _journaled(self) -> JournaledRunner:
        if not isinstance(self._runner, JournaledRunner):
            raise ValueError("only a stream that was opened with journal= keeps its history")
        return self._runner

    def _skipped_inputs(self, inputs: Any, steps: int, stamps: Any) -> Array:
        return read_inputs(inputs, self._pipeline.input_labels, steps, stamps)

    def forecast(self, steps: int, *, inputs: Inputs | None = None) -> Response:
        """Predict the next steps from all that the stream has seen. This spends no budget.

        Parameters
        ----------
        steps : int
        inputs : array_like, optional
            The known public inputs at those steps, as (inputs, steps).

        Returns
        -------
        TimeResponseData
            With ``std``. Its times go on from the last stamps that `release` was given. Without
            any, they count from the stream's first step.
        """
        pipeline, state = self._pipeline, self._state
        if pipeline.part.startswith("device"):
            raise TypeError("a device has no model to forecast with; ask the aggregator")
        after = state.postfilter
        if state.pending is not None and pipeline.input_labels:
            raise RuntimeError(
                f"a forecast needs the known inputs of step {state.pending.first}, which correct "
                "has begun; give them to predict(inputs=...) first"
            )
        if state.pending is not None:
            after = pipeline.postfilter.run(after, state.pending)[1]
        time, future = future_of(pipeline, self._runner.stamped, state.gate.steps, steps, inputs)
        return forecast_of(pipeline, after, time, future)

    def _read(self, readings: Any, inputs: Any, ids: Any, group: Any, public: Any) -> Any:
        if (join := self._runner.pipeline.join) is not None:
            readings = join(readings, public)
        elif public is not None:
            raise ValueError(
                "public= is for the aggregator of a query with owners; give any other stream all "
                "outputs as its readings"
            )
        return self._reader.step(readings, inputs, ids, group)

    def _inputs_so_far(self, inputs: Any) -> Any:
        """The known inputs that `correct` has, with zeros for those that cannot matter to it."""
        labels, direct = self._pipeline.input_labels, self._pipeline.direct_inputs
        if not (inputs is None or isinstance(inputs, Mapping)) or not labels:
            return inputs
        if lacking := [label for label in direct if label not in (inputs or ())]:
            raise ValueError(
                f"the known input {lacking[0]!r} acts directly on the readings, so correct needs "
                "it already; pass it in inputs=, or delay it by a step in the model"
            )
        return (
            np.zeros(len(labels)) if inputs is None else dict.fromkeys(labels, 0.0) | dict(inputs)
        )

    def _advance(self, call: Any, completes: bool = True) -> Outcome:
        """Pass a call's data through the gate and the postfilter."""
        with self._lock.held():
            self._last = outcome = self._runner.advance(call, self._measured, completes)
        return outcome

    def _measured(self, state: StreamState, call: Any) -> Measured:
        pipeline, before = self._runner.pipeline, state.gate
        position = self._reader.follow(state.position, before.steps, call)
        blocks = self._warnings.watching(call.blocks)
        batch = Batch(blocks, self._fills, call.inputs)
        evidence, gate = pipeline.gate.run(before, batch, self._runner.bits)
        warning = self._warnings.about(evidence, blocks)
        if pipeline.screen is not None:
            evidence, warning = pipeline.screen(evidence, self._fills)
        return evidence, gate, position, warning

    @staticmethod
    def _values_of(outcome: Outcome) -> Array:
        released = outcome.shaped(outcome.estimate.values)
        if alarm := outcome.estimate.alarm:
            warn_of(alarm, released)
        return released

    def checkpoint(self, path: FilePath) -> None:
        """Write the state to `path`, for ``mechanism.stream(resume=path)``.

        **The file holds private data without noise**, so only its owner may read it. Write it
        before publishing the values it covers, and only ever resume from the newest one: a step
        published twice with fresh noise spends the budget twice. A file that another run has
        moved on is refused. ``journal=`` does all of this for you.
        """
        with self._lock.held():
            content = {"warning": _PRIVATE} | state_fields(self._runner)
            self._files.write(path, content, owner_only=True)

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
