"""The controller as it runs: a postfilter from the noisy channel to the control."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.serial import decode, encode
from ..estimation.innovation_test import alarm_between
from ..estimation.kalman import KalmanState
from ..estimation.postfilter import Estimate, Postfilter
from ..estimation.recursion import Belief
from ..estimation.reporting import is_lost
from ..mechanism import Mechanism
from .closed_loop import closed_loop
from .error_meter import ErrorMeter
from .observer import Observer
from .problem import Problem
from .regulator import regulator_of

# A start is vague if the control's error then has this many times its settled variance.
_VAGUE = 1000.0
# After a vague start, feedback within this many standard errors of zero is taken for noise.
_SIGNIFICANT = 3.0
# The integrator runs on while the control is within this many of its standard deviations of what
# was applied. Otherwise noise that touches a limit now and then would leave a lasting error.
_WINDUP_MARGIN = 2.0
_CAUSES = (
    "a wrong gain or a load that the model lacks (integral= removes their lasting error), an "
    "actuator that does not follow (see applied=), readings in other units than the model's, or "
    "noise levels that are too low"
)


class Memory(NamedTuple):
    """What the controller keeps of its last step, in deviations from the operating point.

    Attributes
    ----------
    reference : array
    integral : array
        The integrator's part of the control, without the `push` of that step's errors. That is
        added once it is known whether the actuator followed.
    starting : bool
        The filter has yet to get over a vague start.
    wanted, control : array or None
        The control before and after the limits. None before the first step.
    """

    reference: Array
    integral: Array
    push: Array
    starting: bool
    wanted: Array | None = None
    control: Array | None = None


class LoopState(NamedTuple):
    """The filter's prediction of the next step, which still lacks the last control's effect."""

    filter: KalmanState
    memory: Memory


class ControlLaw(Postfilter):
    """Its values are the controls, and their standard errors are those of the feedback term.

    The evidence's inputs are the measured disturbances, then the reference, and then the control
    that was applied at the step before. The last two are NaN if not given. At a step that is lost,
    the actuator is taken to hold its last value.
    """

    def __init__(self, problem: Problem, mechanism: Mechanism) -> None:
        self.problem = problem
        self.regulator = regulator = regulator_of(problem)
        self.observer = observer = Observer(problem, regulator, mechanism)
        self.meter = ErrorMeter(regulator, observer) if len(regulator.summed) else None
        self.loop = closed_loop(problem, regulator, observer, self.meter)
        self._kalman, self.mse = observer.kalman, observer.kalman.mse
        origin, self._controls = problem.origin, len(problem.controls)
        self._disturbances = len(origin.disturbances)
        self._demands = self._disturbances + len(problem.L)
        self._origin = np.r_[origin.disturbances, origin.outputs, origin.controls][:, None]
        pairs = zip(problem.queries, origin.readings, strict=True)
        self._readings = np.concatenate([query.count * each for query, each in pairs])[:, None]
        self._has_origin = bool(self._origin.any() or self._readings.any())
        self._limits = tuple(problem.limits) if np.isfinite(problem.limits).any() else None
        self._feedforward = regulator.steady_control + regulator.gain @ regulator.steady_state

        parts = self._kalman.subfilters
        steady = [Belief.plain(part.plant.mean, part.steady) for part in parts]
        first = self._kalman.beliefs(self._kalman.start())
        predicted, at_first = observer.feedback_variance(steady), observer.feedback_variance(first)
        self._starts_vaguely = bool((at_first > _VAGUE * predicted).any())
        variances = [part.settled_with_corrections()[1][0] for part in parts]
        self._settled_variance = np.sum(variances, axis=0)[: self._controls]
        if self.meter is not None:
            self._margins = (_WINDUP_MARGIN * self.loop.control_deviations()).tolist()
            # With more controls than sums, the integrator can move them only in some directions.
            self._directions = regulator.integral_gain @ np.linalg.pinv(regulator.integral_gain)

    def start(self) -> LoopState:
        zeros = np.zeros(self._controls)
        memory = Memory(np.zeros(len(self.problem.L)), zeros, zeros, self._starts_vaguely)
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
        """A live loop spends its time here, so what a design does not use is passed over."""
        memory, controls = state.memory, self._controls
        before, seen, demand, applied = self._prepared(state, evidence)
        (values, std, alarm), after = self._kalman.run(before, seen)
        if alarm:
            alarm = alarm_between(before.record, after.record, causes=_CAUSES)
        reference, std = demand[self._disturbances :], std[:controls]
        integral, push, starting = memory.integral, memory.push, memory.starting

        wanted = values[:controls, 0] + self._feedforward.dot(demand)
        if self.meter is not None:
            integral = self._integral(memory, applied, reference)
            signals = np.concatenate([before.mean, seen.channel[:, 0], demand])
            push = self.meter.pushes(seen.weights_at(0)).dot(signals)
            wanted += integral
        if starting:
            steady = self.regulator.steady_control @ demand
            trust, starting = self._trust(wanted - steady, std[:, 0] ** 2)
            wanted = steady + trust * (wanted - steady)
            if self.meter and not self.meter.is_direct:  # Then the errors rest on the filter too.
                push = push * trust.min()
        if is_lost(evidence, 0):
            wanted, push = np.zeros(controls) if applied is None else applied, np.zeros(controls)

        sent = wanted + self.problem.origin.controls if self._has_origin else wanted
        if self._limits is not None:  # np.clip takes several times as long on so few values.
            sent = np.minimum(np.maximum(sent, self._limits[0]), self._limits[1])
        control = sent - self.problem.origin.controls if self._has_origin else sent
        memory = Memory(reference, integral, push, starting, wanted, control)
        # A copy, because the user may change the control in place before applying it.
        return Estimate(sent[:, None].copy(), std, alarm), LoopState(after, memory)

    def _prepared(
        self, state: LoopState, evidence: Evidence
    ) -> tuple[KalmanState, Evidence, Array, Array | None]:
        """For one step: the filter's prediction, its evidence, the demand, and the control that
        was applied at the step before, if any. The demand is the disturbances and the reference."""
        prediction, memory = state
        channel, inputs = evidence.channel, evidence.inputs
        observer, first, last = self.observer, self._disturbances, self._demands
        if self._has_origin:
            weights = evidence.weights_at(0)
            at_rest = self._readings if weights is None else self._readings * weights[:, None]
            channel, inputs = channel - observer.mixing.dot(at_rest), inputs - self._origin
        demand, applied = inputs[:last, 0], memory.control
        if math.isnan(demand[first]):
            demand = np.concatenate([demand[:first], memory.reference])
        if applied is not None:
            applied = applied if math.isnan(inputs[last, 0]) else inputs[last:, 0]
            mean = prediction.mean + observer.drive.dot(applied)
            prediction = observer.with_mean(prediction, mean)
        seen = Evidence(channel, inputs[:first], *evidence[2:])
        return prediction, seen, demand, applied

    def _integral(self, memory: Memory, applied: Array | None, reference: Array) -> Array:
        """The integrator's part of the control, with as much of the last push as is no windup."""
        if applied is None or memory.wanted is None:
            return memory.integral
        push, wanted, done = memory.push, memory.wanted.tolist(), applied.tolist()
        if wanted != done:
            windup = list(map(_windup, push.tolist(), wanted, done, self._margins))
            push = push - self._directions.dot(windup) if any(windup) else push
        integral = memory.integral + push
        if reference.tolist() == memory.reference.tolist():
            return integral
        # This step's error will be counted from the new reference, as the gains expect. But the
        # output was steered to the old one, so the difference is no error.
        change = self.regulator.summed.dot(reference - memory.reference)
        return integral - self.regulator.integral_gain.dot(change)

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

    def saved(self, state: LoopState) -> dict[str, Any]:
        return {"filter": self._kalman.saved(state.filter), "memory": encode(state.memory)}

    def resumed(self, saved: Any, steps: int) -> tuple["ControlLaw", LoopState]:
        prediction = self._kalman.resumed(saved["filter"], steps)[1]
        return self, LoopState(prediction, decode(Memory, saved["memory"]))

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple["ControlLaw", LoopState]:
        """That prediction holds the last control already, and that run is past its start."""
        prediction = self._kalman.from_version_2(fields, steps)[1]
        return self, LoopState(prediction, self.start().memory._replace(starting=False))


def known_signals(problem: Problem, disturbances: Array) -> Array:
    """The law's (inputs, time) for these disturbances, with no reference and nothing applied.

    The disturbances are those of each query in turn, or given once for all.
    """
    rows, steps = len(problem.origin.disturbances), disturbances.shape[1]
    if len(disturbances) < rows:
        disturbances = np.tile(disturbances, (len(problem.queries), 1))
    signals = np.empty((rows + len(problem.L) + len(problem.controls), steps))
    signals.fill(math.nan)
    signals[:rows] = disturbances
    return signals


def _windup(push: float, wanted: float, applied: float, margin: float) -> float:
    """How much of the integrator's `push` takes a control further from what the actuator did."""
    if push > 0:
        return min(push, max(wanted - applied - margin, 0.0))
    return max(push, min(wanted - applied + margin, 0.0))
