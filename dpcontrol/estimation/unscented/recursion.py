"""One step of the square-root sigma-point filter, and one step back of its smoother.

A state is ``mean + a @ factor`` with unit white noise a. Both steps work on a, so they invert no
covariance of the state, and a state that is known exactly does no harm. The correction also
estimates this step's noise w, since the same noise may drive the state and show in the output.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from ...core.checks import Array
from .model import NonlinearModel
from .sigma_points import ModelFailure, squared_length, triangular

# An innovation of up to so many deviations is always followed. A larger one is followed only as
# far as the output stays linear: beyond that, one outlier can throw the filter off for good.
_TRUSTED = 3.0


class Correction(NamedTuple):
    """The `mean` and `factor` of (x, w) after a measurement.

    The noise a of the prediction is now ``shift + a' @ shrink``, where a' is that of `factor`.
    `gain` takes the `surprise` to the change of (x, w). The surprise is the innovation, but for
    the sign of each row, which is that of the diagonal of `spread`.
    """

    mean: Array
    factor: Array
    shift: Array
    shrink: Array
    surprise: Array
    gain: Array
    spread: Array

    @property
    def innovation(self) -> Array:
        return self.surprise * np.sign(self.spread.diagonal())


class Prediction(NamedTuple):
    """The next state: its `mean`, and a triangle that begins with its factor."""

    mean: Array
    joint: Array

    @property
    def factor(self) -> Array:
        return self.joint[: len(self.mean), : len(self.mean)]

    @property
    def back(self) -> Array:
        """The corrected state's noise is ``(a, b) @ back``, where a is the noise of `factor`, and
        b is noise that no later step shows."""
        return self.joint[:, len(self.mean) :]


class Recursion:
    """For a channel that is ``mixing @ y`` plus white noise of these `levels`."""

    def __init__(self, model: NonlinearModel, levels: Array) -> None:
        self._model, self._rows = model, len(levels)
        size = model.states + model.noises
        self._identity, self._no_shift = np.eye(size), np.zeros(size)
        self._noises = np.diag(np.concatenate([levels, np.ones(size)]))

    def uncorrected(self, mean: Array, factor: Array) -> Correction:
        """For a step at which nothing is measured."""
        rows, nothing = self._rows, np.zeros((self._rows, len(self._identity)))
        unchanged = self._no_shift, self._identity, nothing[:, 0], nothing, np.eye(rows)
        return Correction(*self._with_noise(mean, factor), *unchanged)

    def correct(
        self, time: float, known: Array, mean: Array, factor: Array, mixing: Array, seen: Array
    ) -> Correction:
        model, rows, size = self._model, self._rows, len(self._noises)
        mean, factor = self._with_noise(mean, factor)
        expected, shown = model.output.linearised(time, known, mean, factor)
        if len(model.sensor_factor):
            shown = np.concatenate([shown, model.sensor_factor])
        # A factor of the covariance of the channel and a. Its triangle holds a given the channel.
        joint = np.zeros((rows + len(shown), size))
        joint[:size], joint[rows:, :rows] = self._noises, shown.dot(mixing.T)
        joint = triangular(joint)
        spread, gain, shrink = joint[:rows, :rows], joint[:rows, rows:], joint[rows:, rows:]
        surprise = dtrtrs(spread, seen - mixing.dot(expected), 0, 1)[0]
        shift = surprise.dot(gain)
        if squared_length(surprise) > _TRUSTED**2:
            whitening = dtrtrs(spread, mixing, 0, 1)[0]
            move = shift.dot(factor), shift.dot(shown[: len(shift)])
            least = _TRUSTED / float(np.abs(surprise).max())
            shift *= self._linear_share(time, known, mean, *move, whitening, least)
        after = mean + shift.dot(factor), shrink.dot(factor)
        return Correction(*after, shift, shrink, surprise, gain.dot(factor), spread)

    def predict(self, time: float, known: Array, corrected: Correction) -> Prediction:
        states = self._model.states
        mean, factor = self._model.update.linearised(time, known, corrected.mean, corrected.factor)
        joint = np.zeros((len(factor), 2 * states))
        joint[:, :states], joint[:states, states:] = factor, self._identity[:states, :states]
        return Prediction(mean, triangular(joint))

    def _linear_share(
        self,
        time: float,
        known: Array,
        mean: Array,
        move: Array,
        effect: Array,
        whitening: Array,
        least: float,
    ) -> float:
        """The share of a `move` over which the output changes by that share of `effect`, to within
        a deviation of the channel; or `least`, if that is more."""
        share = 1.0
        while share > least:
            with contextlib.suppress(ModelFailure):  # The move may leave the model's domain.
                here, there = self._model.output.at(time, known, mean + np.outer([0, share], move))
                if np.abs(whitening.dot(there - here - share * effect)).max() <= 1:
                    return share
            share /= 2
        return min(least, 1.0)

    def _with_noise(self, mean: Array, factor: Array) -> tuple[Array, Array]:
        joint_mean, joint_factor = self._no_shift.copy(), self._identity.copy()
        joint_mean[: len(mean)], joint_factor[: len(mean), : len(mean)] = mean, factor
        return joint_mean, joint_factor


def smoothed(steps: list[tuple[Correction, Prediction]]) -> list[tuple[Array, Array]]:
    """The mean and the factor of each step's state, given all steps (Rauch, Tung and Striebel)."""
    states, found = len(steps[0][1].mean), []
    shift, shrink = np.zeros(states), np.eye(states)
    for corrected, predicted in reversed(steps):
        explained, unexplained = predicted.back[:states], predicted.back[states:]
        shift = shift @ explained
        shrink = triangular(np.concatenate([shrink @ explained, unexplained]))
        factor, own = corrected.factor[:states, :states], corrected.shrink[:states, :states]
        found.append((corrected.mean[:states] + shift @ factor, shrink @ factor))
        shift, shrink = corrected.shift[:states] + shift @ own, shrink @ own
    return found[::-1]
