"""Moving a stream on: data through the gate, and evidence through the postfilter."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.gate import GateState
from ..core.noise.bits import RandomBits
from ..data.calendars import Times, local_seconds
from ..data.reader import Position
from ..data.stamps import in_a_row
from ..estimation.postfilter import Estimate
from .pipeline import Pipeline, StreamState
from .results import Outcome, Stamped

_LOST_AT_ONCE = 2**12
_STAMPS_KEPT = 400  # Enough to tell their calendar, for the times of later steps.


# The evidence of a call, the gate's state and the position after it, and any warning.
Measured = tuple[Evidence, GateState, Position, str]
# From the state and a call's data. The call has `steps`, `stamps`, `inputs` and `single`.
Measure = Callable[[StreamState, Any], Measured]


class Runner:
    """Holds a stream's `state`, and the latest time stamps that it was given, in `stamped`.

    A call that is refused before noise is drawn changes nothing.
    """

    def __init__(self, pipeline: Pipeline, bits: RandomBits) -> None:
        self.pipeline, self.bits, self.state = pipeline, bits, pipeline.start()
        self.stamped: Stamped | None = None

    @property
    def steps(self) -> int:
        return self.state.gate.steps

    def advance(self, call: Any, measure: Measure, completes: bool = True) -> Outcome:
        """Release the steps of `call`. Unless this `completes` them, `complete` must follow."""
        state = self.state
        if state.pending is not None:
            raise begun_already(state.pending.first)
        evidence, gate, position, warning = measure(state, call)
        if call.stamps is not None:
            evidence = evidence._replace(clock=local_seconds(call.stamps))
        before = state.postfilter
        if evidence.first > state.gate.steps:
            before = self._through_lost(before, state.gate.steps, evidence.first, evidence.inputs)
        estimate, after = self._filtered(gate, before, position, evidence)
        if warning:  # It names the cause, which the model's own check can only guess.
            estimate = estimate._replace(alarm=warning)
        if completes:
            self.state = StreamState(gate, after, position)
        else:
            self.state = StreamState(gate, before, position, evidence)
        if call.stamps is not None:
            self.stamped = Stamped(self._latest(call.stamps, evidence.first), gate.steps)
        outcome = Outcome(estimate, evidence, before, after, call.single)
        self._keep(estimate, evidence, call.stamps)
        return outcome

    def _latest(self, stamps: Any, first: int) -> Times:
        """The latest stamps, once `stamps` follow from step `first` on.

        A job that publishes one step a night shows its calendar only over several calls, unless
        pandas knows the frequency.
        """
        earlier = self.stamped
        if (
            getattr(stamps, "freq", None) is None
            and earlier is not None
            and (earlier.end, earlier.stamps.dtype.kind) == (first, stamps.dtype.kind)
        ):
            stamps = in_a_row([earlier.stamps, stamps])
        return stamps[-_STAMPS_KEPT:].copy()

    def complete(self, inputs: Array) -> None:
        """Give the step that is pending its known inputs."""
        gate, before, position, pending = self.state
        if pending is None:
            raise RuntimeError(
                f"predict completes a step, but correct has not begun step {self.steps}; "
                "call correct(readings) first, with that step's own readings"
            )
        evidence = pending._replace(inputs=inputs)
        after = self._filtered(gate, before, position, evidence)[1]
        self.state = StreamState(gate, after, position)

    def _filtered(
        self, gate: GateState, before: Any, position: Position, evidence: Evidence
    ) -> tuple[Estimate, Any]:
        """Run the postfilter. Should it fail, the steps are lost, as their noise has been drawn."""
        try:
            return self.pipeline.postfilter.run(before, evidence)
        except BaseException:
            self.state = StreamState(gate, before, position)
            after = self._through_lost(before, evidence.first, gate.steps, evidence.inputs)
            self.state = StreamState(gate, after, position)
            raise

    def _through_lost(self, state: Any, first: int, last: int, inputs: Array) -> Any:
        """The postfilter's state after steps with no channel, at which the first `inputs` hold."""
        for start in range(first, last, _LOST_AT_ONCE):
            held = np.repeat(inputs[..., :1], min(last - start, _LOST_AT_ONCE), axis=-1)
            lost = Evidence.without_channel(self.pipeline.rows, held, start)
            unknown = np.full((len(self.pipeline.labels), lost.steps), np.nan)
            estimate = Estimate(unknown, np.full(unknown.shape, np.inf))
            with contextlib.suppress(Exception):  # The user's model may fail here too.
                estimate, state = self.pipeline.postfilter.run(state, lost)
            self._keep(estimate, lost, None)
        return state

    def _keep(self, estimate: Estimate, evidence: Evidence, stamps: "Times | None") -> None:
        """Told of every step that is passed, in order."""


def begun_already(step: int) -> RuntimeError:
    return RuntimeError(
        f"step {step} has been released by correct, and its noise is never drawn again; "
        "complete it with predict(inputs=...) first"
    )
