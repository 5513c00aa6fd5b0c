"""Releasing a signal as it arrives."""

import contextlib
import os
import sys
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..core.checks import Array
from ..core.compiler import go_live
from ..core.errors import ModelWarning
from ..core.evidence import Evidence
from ..core.gate import Batch, GateState
from ..core.noise.bits import RandomBits
from ..core.process import ProcessLock
from ..data.clock import local_seconds
from ..data.reader import Call, Data, Inputs, Position, Reader
from ..data.readings import fill_values
from ..data.responses import Response
from ..estimation.postfilter import Estimate
from .checkpoints import read_checkpoint, write_checkpoint
from .files import FilePath
from .pipeline import Pipeline, StreamState
from .results import Outcome, Stamped, forecast_of, future_of, release_of

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_FORKED = (
    "this stream was copied by a fork, and both copies could publish the same steps; "
    "start or resume the stream in the process that runs it"
)
_BRIDGED_AT_ONCE = 2**12
_STAMPS_KEPT = 400  # Enough to tell their calendar, for the times of a forecast.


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
        *,
        live: bool = True,
    ) -> None:
        """A stream that is not `live` serves one batch, so it may wait for the compiler."""
        self._fills = fill_values(missing, pipeline.schemas)
        if pipeline.gaps_are_absences:
            self._fills = fill_values(0, pipeline.schemas)
        self._pipeline, self._state, self._bits = pipeline, pipeline.start(), bits
        self._lock = ProcessLock(RuntimeError, _FORKED)
        self._last: Outcome | None = None
        self._stamped: Stamped | None = None
        self._fills_judged: set[int] = set()
        everyone = any(query._needs_everyone for query in pipeline.queries)
        may_lack = self._fills[0] is not None and not everyone
        self._reader = (pipeline.queries[0]._reader_type if pipeline.queries else Reader)(
            pipeline.schemas, pipeline.listed, pipeline.dt, pipeline.input_labels, may_lack
        )
        if resume is not None:
            self._pipeline, self._state, generator = read_checkpoint(resume, pipeline)
            if generator is not None:
                # A seeded run goes on as it would have, and warns again.
                self._bits = RandomBits.from_argument(generator)
        if live:
            go_live(self)

    @property
    def steps(self) -> int:
        """How many time steps have been released."""
        return self._state.gate.steps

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
        with self._lock:
            state = self._state
            if state.pending is None:
                raise RuntimeError(
                    f"predict completes a step, but correct has not begun step {state.gate.steps}; "
                    "call correct(readings) first"
                )
            evidence = state.pending._replace(inputs=known)
            after = self._filtered(state._replace(pending=None), evidence)[1]
            self._state = StreamState(state.gate, after, state.position)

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
        position = self._state.position
        call = self._reader.release(data, inputs, timepts=timepts, position=position, **columns)
        outcome = self._advance(call)
        if call.stamps is not None:  # A copy, because the user may rescale the release's own.
            self._stamped = Stamped(call.stamps[-_STAMPS_KEPT:].copy(), self.steps)
        released = release_of(self._pipeline, outcome, call.stamps)
        if outcome.estimate.alarm:
            warn_of(outcome.estimate.alarm, released)
        return released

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
            any, as just after a restart, they count from the stream's first step.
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
        time, future = future_of(pipeline, self._stamped, state.gate.steps, steps, inputs)
        return forecast_of(pipeline, after, time, future)

    def _read(self, readings: Any, inputs: Any, ids: Any, group: Any, public: Any) -> Any:
        if self._pipeline.join is not None:
            readings = self._pipeline.join(readings, public)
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
        with self._lock:
            state = self._state
            if state.pending is not None:
                raise RuntimeError(
                    f"step {state.pending.first} has been released by correct, and its noise is "
                    "never drawn again; complete it with predict(inputs=...) first"
                )
            evidence, gate, position, warning = self._measured(state, call)
            if len(evidence.inputs):  # A copy, because the user may change their own array later.
                evidence = evidence._replace(inputs=evidence.inputs.copy())
            before = state.postfilter
            if evidence.first > state.gate.steps:
                before = self._bridged(before, state.gate.steps, evidence.first, evidence)
            estimate, after = self._filtered(StreamState(gate, before, position), evidence)
            if warning:  # It names the cause, which the model's own check can only guess.
                estimate = estimate._replace(alarm=warning)
            if completes:
                self._state = StreamState(gate, after, position)
            else:
                self._state = StreamState(gate, before, position, evidence)
            self._last = outcome = Outcome(estimate, evidence, before, after, call.single)
        return outcome

    def _measured(
        self, state: StreamState, call: Call
    ) -> tuple[Evidence, GateState, Position, str]:
        """The evidence of a call, the gate's state and the position after it, and any warning."""
        position = self._reader.follow(state.position, state.gate.steps, call)
        batch = Batch(call.blocks, self._fills, call.inputs)
        evidence, gate = self._pipeline.gate.run(state.gate, batch, self._bits)
        if call.stamps is not None:
            evidence = evidence._replace(clock=local_seconds(call.stamps))
        return (
            evidence,
            gate,
            position,
            self._fill_warning(evidence.filled) if evidence.filled else "",
        )

    def _filtered(self, state: StreamState, evidence: Evidence) -> tuple[Estimate, Any]:
        """Run the postfilter. Should it fail, the steps are lost: their noise has been drawn."""
        try:
            return self._pipeline.postfilter.run(state.postfilter, evidence)
        except BaseException:
            self._state = state
            with contextlib.suppress(Exception):
                after = self._bridged(state.postfilter, evidence.first, state.gate.steps, evidence)
                self._state = state._replace(postfilter=after)
            raise

    def _bridged(self, state: Any, first: int, last: int, like: Evidence) -> Any:
        """The postfilter's state after lost steps, at which the inputs are the first of `like`."""
        for start in range(first, last, _BRIDGED_AT_ONCE):
            inputs = np.tile(like.inputs[:, :1], min(last - start, _BRIDGED_AT_ONCE))
            lost = Evidence.without_channel(len(like.channel), inputs, start)
            state = self._pipeline.postfilter.run(state, lost)[1]
        return state

    def _fill_warning(self, filled: Sequence[int]) -> str:
        """Said once. Where the gaps are is public under ``missing=``."""
        pipeline = self._pipeline
        for index, query in enumerate(pipeline.queries):
            if filled[index] and index not in self._fills_judged:
                self._fills_judged.add(index)
                if query._fill_misleads(self._fills[index]):  # type: ignore[arg-type]
                    return (
                        f"missing= filled {filled[index]} gaps in {pipeline.schemas[index].name} "
                        "with a value that the model takes for a wild measurement, so the release "
                        "is probably far off. If participants enter, leave or drop samples, give "
                        'the StateQuery presence="varying"'
                    )
        return ""

    @staticmethod
    def _values_of(outcome: Outcome) -> Array:
        values, _, alarm = outcome.estimate
        released = outcome.shaped(values)
        if alarm:
            warn_of(alarm, released)
        return released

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


def warn_of(message: str, released: object) -> None:
    """Blame the user's own line. The warning holds the release, in case it is raised."""
    warning, frame, level = ModelWarning(message), sys._getframe(), 1
    warning.released = released
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
