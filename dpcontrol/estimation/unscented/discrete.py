"""A function of the state and of noise: a discrete-time update, or the output of any model."""

import contextlib

import numpy as np

from ...core.checks import Array
from .sigma_points import (
    REACH,
    TINY,
    Linearised,
    ModelFailure,
    UserFunction,
    linearised,
    offsets,
    squared_length,
    weights,
)

_SAME_GAIN = 1e-6
_ROUNDING = 1e-14
_ELSEWHERE = 1e-2


class NoisyFunction:
    """A `function` of ``(x, u) = known + (x, w) @ placing``, where w is unit white noise."""

    def __init__(self, function: UserFunction, placing: Array, states: int) -> None:
        self._function, self._placing, self._states = function, placing, states
        self._shortcut: _AddedNoise | None = None

    def at(self, time: float, known: Array, points: Array) -> Array:
        """The values at `points`, whose rows are (x, w)."""
        arguments, states = points.dot(self._placing) + known, self._states
        return self._function.at(time, arguments[:, :states], arguments[:, states:])

    def linearised(self, time: float, known: Array, mean: Array, factor: Array) -> Linearised:
        """For (x, w) of this `mean` and `factor`."""
        if (shortcut := self._shortcut) is not None:
            values = self.at(time, known, shortcut.offsets.dot(factor) + mean)
            if (found := shortcut.linearised(values, factor)) is not None:
                return found
        return linearised(self.at(time, known, offsets(len(mean)).dot(factor) + mean))

    def find_added_noise(self, known: Array, start: Array) -> None:
        """Look for noises with a constant gain. A wrong guess costs time, but changes no result."""
        states, noises = self._states, len(self._placing) - self._states
        points = np.hstack([np.tile(start, (2 * noises + 1, 1)), offsets(noises)])
        with contextlib.suppress(ModelFailure):
            values = self.at(0.0, known, points)
            points[:, :states] = elsewhere(start)
            gain, bends = np.split(linearised(values).factor, [noises])
            other = linearised(self.at(0.0, known, points)).factor[:noises]
            misses = np.abs(bends) + np.abs(other - gain)
            added = (misses <= _SAME_GAIN * np.abs(gain) + _ROUNDING * np.abs(values[0])).all(
                axis=1
            )
            if added.any():
                self._shortcut = _AddedNoise(np.pad(added, (states, 0)), gain[added])


class _AddedNoise:
    """Sigma points that leave out the noises that are just `added`, with a constant `gain`.

    One last point moves all of those at once, and so checks the gain at every step.
    """

    def __init__(self, added: Array, gain: Array) -> None:
        size, directions = len(added), int(np.sum(~added))
        self._gain = np.zeros((size, gain.shape[1]))
        self._gain[added] = gain
        self._tolerance = _SAME_GAIN * np.abs(gain).sum(axis=0) + TINY
        self.offsets = np.zeros((2 * directions + 2, size))
        self.offsets[:-1, ~added] = offsets(directions)
        self.offsets[-1, added] = REACH * _unrelated(len(gain))
        # The rows of the result: the mean's shift, the factor, and what the check is off by.
        rows = np.concatenate([[True], ~added, np.ones(directions, bool), [False]])
        self._of_values = np.zeros((len(rows), len(self.offsets)))
        self._of_values[rows, :-1], self._of_values[-1, -1] = weights(directions), 1
        self._of_gains = np.zeros((len(rows), size))
        self._of_gains[1 : size + 1], self._of_gains[-1] = np.diag(added), -self.offsets[-1]

    def linearised(self, values: Array, factor: Array) -> Linearised | None:
        """From the `values` at the `offsets`; None if the gain has changed."""
        parts = self._of_values.dot(values - values[0]) + self._of_gains.dot(factor.dot(self._gain))
        miss = parts[-1]
        if (
            squared_length(miss / self._tolerance) <= 1
            or (np.abs(miss) <= self._tolerance + _ROUNDING * np.abs(values[0])).all()
        ):
            return Linearised(values[0] + parts[0], parts[1:-1])
        return None


def elsewhere(point: Array) -> Array:
    """A point nearby, at which a term that happens to vanish at `point` shows."""
    return point + _ELSEWHERE * (1 + np.abs(point)) * np.abs(_unrelated(len(point)))


def _unrelated(count: int) -> Array:
    """Numbers within 1 of which no simple sum is zero, so that no two effects cancel."""
    return np.cos(np.arange(1, count + 1))
