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

    Attributes
    ----------
    gain : takes the `surprise` to the change of (x, w)
    surprise, followed : the innovation but for each row's sign, and how much of it was used
    joint : the triangular factor of the covariance of the channel and the prediction's noise a
    """

    mean: Array
    factor: Array
    gain: Array
    surprise: Array
    followed: Array
    joint: Array

    @property
    def innovation(self) -> Array:
        return self.surprise * np.sign(self.joint.diagonal()[: len(self.surprise)])


class Prediction(NamedTuple):
    """The next state. `back` is there only if it was asked for; see `smoothed`."""

    mean: Array
    factor: Array
    back: Array | None = None


class Recursion:
    """For a channel that is ``mixing @ y`` plus white noise of these `levels`."""

    def __init__(self, model: NonlinearModel, levels: Array) -> None:
        self._model, self._rows = model, len(levels)
        size = model.states + model.noises
        self._identity, self._zeros = np.eye(size), np.zeros(size)
        self._noises = np.diag(np.concatenate([levels, np.ones(size)]))

    def uncorrected(self, mean: Array, factor: Array) -> Correction:
        """For a step at which nothing is measured."""
        nothing = np.zeros((self._rows, len(self._identity)))
        unchanged = nothing, nothing[:, 0], nothing[:, 0], self._noises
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
        spread, whitened = joint[:rows, :rows], joint[:, rows:]
        surprise = dtrtrs(spread, seen - mixing.dot(expected), 0, 1)[0]
        followed, moved = surprise, whitened.dot(factor)
        if squared_length(surprise) > _TRUSTED**2:
            whitening, shift = dtrtrs(spread, mixing, 0, 1)[0], surprise.dot(whitened[:rows])
            move = shift.dot(factor), shift.dot(shown[: len(shift)])
            least = _TRUSTED / float(np.abs(surprise).max())
            followed = surprise * self._linear_share(time, known, mean, *move, whitening, least)
        gain = moved[:rows]
        return Correction(mean + followed.dot(gain), moved[rows:], gain, surprise, followed, joint)

    def predict(
        self, time: float, known: Array, corrected: Correction, to_smooth: bool = False
    ) -> Prediction:
        mean, factor = self._model.update.linearised(time, known, corrected.mean, corrected.factor)
        if not to_smooth:
            return Prediction(mean, triangular(factor))
        states = len(mean)
        joint = triangular(np.hstack([factor, np.eye(len(factor), states)]))
        return Prediction(mean, joint[:states, :states], joint[:, states:])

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
        joint_mean, joint_factor = self._zeros.copy(), self._identity.copy()
        joint_mean[: len(mean)], joint_factor[: len(mean), : len(mean)] = mean, factor
        return joint_mean, joint_factor


def smoothed(steps: list[tuple[Correction, Prediction]]) -> list[tuple[Array, Array]]:
    """The mean and the factor of each step's state, given all steps (Rauch, Tung and Striebel)."""
    states, found = len(steps[0][1].mean), []
    shift, shrink = np.zeros(states), np.eye(states)
    for corrected, predicted in reversed(steps):
        # The corrected state's noise is ``a @ explained + b @ unexplained``, where a is the
        # prediction's noise, and b is noise that no later step shows.
        assert predicted.back is not None
        explained, unexplained = predicted.back[:states], predicted.back[states:]
        shift = shift @ explained
        shrink = triangular(np.concatenate([shrink @ explained, unexplained]))
        factor, rows = corrected.factor[:states, :states], len(corrected.followed)
        found.append((corrected.mean[:states] + shift @ factor, shrink @ factor))
        # The correction gives the noise before it from the noise after it.
        own = corrected.joint[: rows + states, rows : rows + states]
        shift, shrink = np.concatenate([corrected.followed, shift]) @ own, shrink @ own[rows:]
    return found[::-1]
