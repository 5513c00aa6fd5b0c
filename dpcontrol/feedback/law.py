"""The controller as it runs: a postfilter from the noisy channel to the control."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.serial import decode, encode
from ..estimation.kalman import KalmanState
from ..estimation.postfilter import Estimate, Postfilter
from ..estimation.recursion import Belief
from ..estimation.reporting import is_lost
from .closed_loop import ClosedLoop
from .observer import Observer
from .problem import Problem
from .regulator import Regulator

# A start is vague if the control's error then has this many times its settled variance.
_VAGUE = 1000.0
# After a vague start, feedback within this many standard errors of zero is taken for noise.
_SIGNIFICANT = 3.0
# The integrator runs on while the control is within this many of its standard deviations of what
# was applied. Otherwise noise that touches a limit now and then would leave a lasting error.
_WINDUP_MARGIN = 2.0


class Memory(NamedTuple):
    """What the controller keeps of its last step, in deviations from the operating point.

    Attributes
    ----------
    reference : array
    sums : array
        The integrator's state, without the `errors` that were measured at that step. Those are
        added once it is known whether the actuator followed.
    starting : bool
        The filter has yet to get over a vague start.
    wanted, control : array or None
        The control before and after the limits. None before the first step.
    """

    reference: Array
    sums: Array
    errors: Array
    starting: bool
    wanted: Array | None = None
    control: Array | None = None


class LoopState(NamedTuple):
    """The filter's prediction of the next step, which still lacks the last control's effect."""

    filter: KalmanState
    memory: Memory


class ControlLaw(Postfilter):
    """Its values are the controls, and their standard errors are those of the feedback term.

    The evidence's inputs are the measured disturbances. Below them may come the reference, and the
    control that was applied at the step before; each is NaN if it was not given. At a step that is
    lost, the actuator is taken to hold its last value.
    """

    def __init__(
        self, problem: Problem, regulator: Regulator, observer: Observer, loop: ClosedLoop
    ) -> None:
        self.problem, self.regulator, self.observer = problem, regulator, observer
        self._kalman, self.mse = observer.kalman, observer.kalman.mse
        origin, self._controls = problem.origin, len(problem.controls)
        self._disturbances = len(problem.disturbances)
        self._demands = self._disturbances + len(problem.L)
        self._origin = np.concatenate([origin.disturbances, origin.outputs, origin.controls])
        pairs = zip(problem.queries, origin.readings, strict=True)
        self._readings = np.concatenate([query.count * each for query, each in pairs])[:, None]
        self._channel_origin = observer.mixing @ self._readings
        self._limits = tuple(problem.limits) if np.isfinite(problem.limits).any() else None
        self._feedforward = regulator.steady_control + regulator.gain @ regulator.steady_state

        parts = self._kalman.subfilters
        steady = [Belief.plain(part.plant.mean, part.steady) for part in parts]
        first = self._kalman.beliefs(self._kalman.start())
        predicted, at_first = observer.feedback_variance(steady), observer.feedback_variance(first)
        self._starts_vaguely = bool((at_first > _VAGUE * predicted).any())
        variances = [part.settled_with_corrections()[1][0] for part in parts]
        self._settled_variance = np.sum(variances, axis=0)[: self._controls]
        self._integrates = len(regulator.summed) > 0
        if self._integrates:
            self._margin = _WINDUP_MARGIN * loop.control_deviations()
            self._unwinding = np.linalg.pinv(regulator.integral_gain)

    def start(self) -> LoopState:
        sums = np.zeros(len(self.regulator.summed))
        memory = Memory(np.zeros(len(self.problem.L)), sums, sums, self._starts_vaguely)
        return LoopState(self._kalman.start(), memory)

    def run(self, state: LoopState, evidence: Evidence) -> tuple[Estimate, LoopState]:
        if evidence.steps == 1:
            return self._step(state, evidence)
        (controls, std), alarm = np.empty((2, self._controls, evidence.steps)), ""
        for step in range(evidence.steps):
            (control, error, raised), state = self._step(state, evidence.during(step, step + 1))
            controls[:, step], std[:, step], alarm = control[:, 0], error[:, 0], alarm or raised
        return Estimate(controls, std, alarm), state

    def _step(self, state: LoopState, evidence: Evidence) -> tuple[Estimate, LoopState]:
        memory, regulator, controls = state.memory, self.regulator, self._controls
        before, seen, demand, applied = self._prepared(state, evidence)
        (values, std, alarm), after = self._kalman.run(before, seen)
        reference, std = demand[self._disturbances :], std[:controls]
        sums, errors, starting = memory.sums, memory.errors, memory.starting

        wanted = values[:controls, 0] + self._feedforward.dot(demand)
        if self._integrates:
            sums, errors = (
                self._sums(memory, applied, reference),
                self._errors(before, seen, demand),
            )
            wanted -= regulator.integral_gain.dot(sums)
        if starting:
            steady = regulator.steady_control @ demand
            trust, starting = self._trust(wanted - steady, std[:, 0] ** 2)
            wanted = steady + trust * (wanted - steady)
            if not self.observer.measures_outputs:  # Then the errors rest on the filter too.
                errors = errors * trust.min()
        if is_lost(evidence, 0):
            wanted, errors = 0 * wanted if applied is None else applied, 0 * errors

        origin = self.problem.origin.controls
        sent, control = wanted + origin, wanted
        if self._limits is not None:
            sent = np.minimum(np.maximum(sent, self._limits[0]), self._limits[1])
            control = sent - origin
        memory = Memory(reference, sums, errors, starting, wanted, control)
        return Estimate(sent[:, None], std, alarm), LoopState(after, memory)

    def _prepared(
        self, state: LoopState, evidence: Evidence
    ) -> tuple[KalmanState, Evidence, Array, Array | None]:
        """For one step: the filter's prediction and its evidence, the disturbances with the
        reference below them, and the control that was applied at the step before, if any."""
        prediction, memory = state
        given, gaps, first = evidence.inputs[:, 0], evidence.gaps, self._disturbances
        if len(given) == first:
            given = np.concatenate([given, np.full(len(self._origin) - first, np.nan)])
        given = given - self._origin
        if math.isnan(given[first]):
            given[first : self._demands] = memory.reference
        applied = memory.control
        if applied is not None:
            applied = applied if math.isnan(given[-1]) else given[self._demands :]
            prediction = self.observer.driven(prediction, applied)
        origin = (
            self._channel_origin
            if gaps is None
            else self.observer.mixing @ (self._readings * ~gaps)
        )
        channel, disturbances = evidence.channel - origin, given[:first, None]
        seen = Evidence(channel, disturbances, evidence.first, gaps, lost=evidence.lost)
        return prediction, seen, given[: self._demands], applied

    def _errors(self, prediction: KalmanState, seen: Evidence, demand: Array) -> Array:
        """This step's errors of the outputs that are summed, as the channel measures them."""
        measurement = self.observer.measurement(None if seen.gaps is None else seen.gaps[:, 0])
        signals = np.concatenate([prediction.mean, seen.channel[:, 0], seen.inputs[:, 0]])
        return measurement.dot(signals) - self.regulator.summed.dot(demand[self._disturbances :])

    def _sums(self, memory: Memory, applied: Array | None, reference: Array) -> Array:
        """The integrator's state, with as much of the last errors as does not wind it up."""
        if applied is None or memory.wanted is None:
            return memory.sums
        # The gains expect this step's error to be counted from the new reference, although the
        # output was steered to the old one. The difference makes up for that.
        sums = memory.sums + memory.errors + self.regulator.summed.dot(reference - memory.reference)
        excess = memory.wanted - applied
        if (abs(excess) <= self._margin).all():
            return sums
        # Take back what would push the control still further from what the actuator did.
        excess -= np.clip(excess, -self._margin, self._margin)
        push = -self.regulator.integral_gain @ memory.errors
        return sums + self._unwinding @ np.clip(excess, np.minimum(push, 0), np.maximum(push, 0))

    def _trust(self, feedback: Array, variance: Array) -> tuple[Array, bool]:
        """The share of each control's feedback that is not noise, and whether to go on asking.

        While the filter learns the start, its estimate is mostly noise, and the gain would turn
        that into a kick. A real displacement soon stands out of the noise, and passes almost whole.
        """
        extra = np.maximum(variance - self._settled_variance, 0)
        if (extra <= self._settled_variance).all():
            return np.ones(len(feedback)), False
        noise, power = _SIGNIFICANT**2 * extra, feedback**2
        share = np.divide(noise, power, out=np.ones(len(power)), where=power > noise)
        return 1 - share, True

    def innovations(self, state: LoopState, evidence: Evidence) -> Array:
        steps = self._filter_steps(state, evidence)
        return np.hstack([self._kalman.innovations(*step) for step in steps])

    def covariance(self, state: LoopState, evidence: Evidence) -> Array:
        steps, own = self._filter_steps(state, evidence), slice(self._controls)
        return np.dstack([self._kalman.covariance(*step)[own, own] for step in steps])

    def _filter_steps(
        self, state: LoopState, evidence: Evidence
    ) -> Iterator[tuple[KalmanState, Evidence]]:
        """What the filter is given at each step of a block."""
        for step in range(evidence.steps):
            now = evidence.during(step, step + 1)
            yield self._prepared(state, now)[:2]
            state = self._step(state, now)[1]

    def forecast(self, state: LoopState, future: Evidence) -> Estimate:
        raise TypeError(
            "a controller has no forecast; to plan ahead, close the loop yourself around "
            "dpc.design(query, budget).stream(), which has one"
        )

    def saved(self, state: LoopState) -> dict[str, Any]:
        return {"filter": self._kalman.saved(state.filter), "memory": encode(state.memory)}

    def resumed(self, saved: Any, steps: int) -> tuple["ControlLaw", LoopState]:
        prediction = self._kalman.resumed(saved["filter"], steps)[1]
        return self, LoopState(prediction, decode(Memory, saved["memory"]))

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple["ControlLaw", LoopState]:
        """That prediction holds the last control already, and that run is past its start."""
        prediction = self._kalman.from_version_2(fields, steps)[1]
        return self, LoopState(prediction, self.start().memory._replace(starting=False))
