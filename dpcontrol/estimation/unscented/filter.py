"""The postfilter of a nonlinear model. The user's code runs here, so it sees no reading."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.evidence import Evidence
from ..innovation_test import alarm_between, check, fresh_record
from ..postfilter import Estimate, Postfilter, Smoothed
from .model import NonlinearModel
from .recursion import Correction, Prediction, Recursion, smoothed
from .sigma_points import ModelFailure
from .steady import steady_state

_CAUSES = (
    "outliers, readings in other units than the model's, noise levels that are too low (see QN= "
    "and RN=), or dynamics that the model lacks"
)
_deviations = np.hypot.reduce  # From a factor to the standard deviations.


class SigmaPointState(NamedTuple):
    """The `mean` and the `factor` of the state at `step`, from the steps before it.

    `record` is that of the model check, which tests the corrections to each state.
    """

    mean: Array
    factor: Array
    step: int
    record: Array


class SigmaPointFilter(Postfilter):
    """For a channel that is ``mixing @ y`` plus white noise, whose deviations are `levels`."""

    State = SigmaPointState

    def __init__(self, model: NonlinearModel, mixing: Array, levels: Array) -> None:
        self._model, self._mixing, self._recursion = model, mixing, Recursion(model, levels)
        self.mse, self._settling_steps = steady_state(model, mixing, levels)

    @property
    def caveats(self) -> list[str]:
        if math.isinf(self.mse):
            return ["at its initial state the model has no steady error; std has the real one"]
        return ["that is for the model linearised at its initial state; std has the real one"]

    def settling_steps(self) -> float:
        return self._settling_steps

    def start(self) -> SigmaPointState:
        model = self._model
        return SigmaPointState(model.start, model.start_factor, 0, fresh_record(model.states))

    def run(self, state: SigmaPointState, evidence: Evidence) -> tuple[Estimate, SigmaPointState]:
        states, steps = self._model.states, evidence.steps
        values, std = np.empty((self._model.outputs, steps)), np.empty((self._model.outputs, steps))
        corrections, spreads = np.empty((states, steps)), np.empty((2, states, steps))
        if not steps:
            return Estimate(values, std), state
        with np.errstate(all="ignore"):
            for step, (corrected, predicted) in enumerate(self._steps(state, evidence)):
                own, gain = corrected.factor[:states, :states], corrected.gain[:, :states]
                values[:, step], shown = self._published(evidence, step, corrected.mean, own)
                std[:, step], corrections[:, step] = (
                    _deviations(shown),
                    corrected.surprise.dot(gain),
                )
                spreads[0, :, step], spreads[1, :, step] = _deviations(own), _deviations(gain)
                last = predicted
        record = state.record.copy()
        alarmed = check(record, corrections, spreads * spreads, evidence.first)
        alarm = alarm_between(state.record, record, causes=_CAUSES) if alarmed else ""
        estimate = Estimate(values, std, alarm)
        return estimate, SigmaPointState(last.mean, last.factor, evidence.first + steps, record)

    def smooth(self, state: SigmaPointState, evidence: Evidence, jointly: bool = False) -> Smoothed:
        values, std = np.empty((2, self._model.outputs, evidence.steps))
        covariance = np.empty((len(std), *std.shape)) if jointly else None
        with np.errstate(all="ignore"):
            for step, belief in enumerate(smoothed(list(self._steps(state, evidence, True)))):
                values[:, step], shown = self._published(evidence, step, *belief)
                std[:, step] = _deviations(shown)
                if covariance is not None:
                    covariance[:, :, step] = shown.T @ shown
        return Smoothed(values, std, covariance)

    def innovations(self, state: SigmaPointState, evidence: Evidence) -> Array:
        found = np.empty(evidence.channel.shape)
        with np.errstate(all="ignore"):
            for step, (corrected, _) in enumerate(self._steps(state, evidence)):
                measured = self._mixing_at(evidence, step).any(axis=1)
                found[:, step] = np.where(measured, corrected.innovation, np.nan)
        return found

    def covariance(self, state: SigmaPointState, evidence: Evidence) -> Array:
        states, outputs = self._model.states, self._model.outputs
        found = np.empty((outputs, outputs, evidence.steps))
        with np.errstate(all="ignore"):
            for step, ((mean, factor, *_), _) in enumerate(self._steps(state, evidence)):
                shown = self._published(evidence, step, mean, factor[:states, :states])[1]
                found[:, :, step] = shown.T @ shown
        return found

    def _steps(
        self, state: SigmaPointState, evidence: Evidence, to_smooth: bool = False
    ) -> Iterator[tuple[Correction, Prediction]]:
        recursion, inputs = self._recursion, self._model.placed(evidence.inputs)
        mean, factor = state[:2]
        if state.step < evidence.first and evidence.steps:
            mean, factor = self._caught_up(state, evidence.first, inputs[0])
        for step in range(evidence.steps):
            seen, known = evidence.channel[:, step], inputs[step]
            time = (evidence.first + step) * self._model.period
            try:
                if evidence.lost is not None and evidence.lost[step]:
                    corrected = recursion.uncorrected(mean, factor)
                else:
                    mixing = self._mixing_at(evidence, step)
                    corrected = recursion.correct(time, known, mean, factor, mixing, seen)
                predicted = recursion.predict(time, known, corrected, to_smooth)
            except ModelFailure as failure:
                raise self._error(failure, evidence.first + step) from failure.__cause__
            mean, factor = predicted.mean, predicted.factor
            yield corrected, predicted

    def _caught_up(self, state: SigmaPointState, step: int, known: Array) -> tuple[Array, Array]:
        """Predict across the steps of a call that failed, so that the stream can go on.

        Their inputs went with that call, so `known` stands in. A step that fails again is left out.
        """
        mean, factor = state[:2]
        for missed in range(state.step, step):
            unmeasured = self._recursion.uncorrected(mean, factor)
            with contextlib.suppress(ModelFailure):
                time = missed * self._model.period
                predicted = self._recursion.predict(time, known, unmeasured)
                mean, factor = predicted.mean, predicted.factor
        return mean, factor

    def _mixing_at(self, evidence: Evidence, step: int) -> Array:
        if evidence.lost is not None and evidence.lost[step]:
            return 0 * self._mixing
        weights = evidence.weights_at(step)
        return self._mixing if weights is None else self._mixing * weights

    def _published(
        self, evidence: Evidence, step: int, mean: Array, factor: Array
    ) -> tuple[Array, Array]:
        try:
            return self._model.published(mean[: self._model.states], factor)
        except ModelFailure as failure:
            raise self._error(failure, evidence.first + step) from failure.__cause__

    def _error(self, failure: ModelFailure, step: int) -> ValueError:
        return ValueError(
            f"at step {step} (t = {step * self._model.period:g}), {failure}. The filter tries "
            "states a few deviations from its estimate, so the model must hold for any state: "
            "clip inside it, or use the logarithm of a state that must be positive. No "
            "step's noise is drawn twice, so a stream goes on after this call"
        )
