"""One sampling period of ``dx/dt = f(t, x, u)``, where some inputs are white noise.

The sigma points follow the equation without noise. What the noise adds comes from the equation
linearised in the middle of the step, so a linear model gets exactly what `discretize` gives it.
"""

import math

import numpy as np
import scipy.linalg
from scipy.special import factorial

from ...core.checks import Array
from .sigma_points import (
    TINY,
    Linearised,
    ModelFailure,
    UserFunction,
    linearised,
    offsets,
    squared_length,
    triangular,
)

_ACCURACY = 1e-2  # Of the state's spread, for the estimate of one Runge-Kutta step's error.
_LEAST_ERROR = 1e-7  # Of the state's size, for a state that has no spread.
_SAMPLING = 1e-3  # Of a simulated state's size: it stands in for the spread.
_MOST_TRIES = 5000
_SHORTEST = 1e-9  # Of the period.
_NUDGE = 1e-6

# The classical Runge-Kutta rule, with Zonneveld's fifth stage for its error. The fourth stops just
# short of the step's end, where a model may switch. The last two rows give the move and its error.
_STAGES = (0, 1 / 2, 1 / 2, 1 - _SHORTEST, 3 / 4)
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [0, 1 / 2, 0, 0, 0],
        [0, 0, 1, 0, 0],
        [5 / 32, 7 / 32, 13 / 32, -1 / 32, 0],
        [1 / 6, 1 / 3, 1 / 3, 1 / 6, 0],
        [2 / 3, -2, -2, -2, 16 / 3],
    ]
)

# Row j, column k: the weight of s^k / k! on the Legendre polynomial j, orthonormal over (0, 1).
_ORDERS, _DEGREES = np.arange(6), np.arange(3)[:, None]
_LEGENDRE = (
    np.sqrt(2 * _DEGREES + 1)
    * (_ORDERS >= _DEGREES)
    * factorial(_ORDERS)
    / (factorial(np.abs(_ORDERS - _DEGREES)) * factorial(_ORDERS + _DEGREES + 1))
)


class Flow:
    """The state after `period`, for a `derivative` of ``(x, u) = known + (x, w) @ placing``.

    w is the noise's mean over the period, scaled to unit variance, which the output may show too.
    """

    def __init__(self, derivative: UserFunction, placing: Array, period: float) -> None:
        self._derivative, self._placing, self._period = derivative, placing, period
        self._states, self._ones = derivative.size, np.ones(len(placing))
        self._each = np.eye(len(placing) + 1, len(placing), -1)  # No move, and then each by itself.

    def linearised(self, time: float, known: Array, mean: Array, factor: Array) -> Linearised:
        """For (x, w) of this `mean` and `factor`, in which only the first rows move x."""
        states = self._states
        own = factor[:states, :states]
        starts, spread = mean[:states] + offsets(states).dot(own), np.hypot.reduce(own)
        ends = self._integrated(time, known, starts, spread)
        centre, moved = linearised(ends)
        gain, unseen = self._noise(time, known, (starts[0] + ends[0]) / 2, spread)
        joint = np.concatenate([factor[:, states:].dot(gain), moved[states:], unseen])
        joint[:states] += moved[:states]
        return Linearised(centre + mean[states:].dot(gain), joint)

    def drawn(
        self, time: float, known: Array, state: Array, noise: Array, generator: np.random.Generator
    ) -> Array:
        """A random next state, given the `noise` w."""
        end = self._integrated(time, known, state[None], np.abs(state) * _SAMPLING)[0]
        gain, unseen = self._noise(time, known, (state + end) / 2, np.abs(end - state))
        return end + noise.dot(gain) + generator.standard_normal(len(unseen)).dot(unseen)

    def _integrated(self, time: float, known: Array, points: Array, spread: Array) -> Array:
        """In Runge-Kutta steps that are short enough for all `points`."""
        done, length = 0.0, self._period
        for _ in range(_MOST_TRIES):
            is_last = length >= self._period - done
            length = min(length, self._period - done)
            try:
                move, miss = self._runge_kutta(time + done, length, known, points)
            except ModelFailure:  # A step that is too long can leave the model's domain.
                if (length := length / 8) < _SHORTEST * self._period:
                    raise
                continue
            size = np.abs(points[0]) + np.abs(move[0])
            floor = _LEAST_ERROR**2 * math.sqrt(squared_length(size)) + TINY
            miss /= _ACCURACY * spread + _LEAST_ERROR * size + floor
            error = math.sqrt(squared_length(miss.ravel()) / len(points))
            if error <= 1:
                done, points = done + length, points + move
                if is_last:
                    return points
            length *= min(max(0.9 * (error + 1e-9) ** -0.25, 0.1), 4)
        raise ModelFailure(
            f"{self._derivative.name} is too stiff, or grows too fast, to integrate over "
            f"dt={self._period:g}"
        )

    def _runge_kutta(
        self, time: float, length: float, known: Array, points: Array
    ) -> tuple[Array, Array]:
        """How far the `points` move in a step of this `length`, and an estimate of the error."""
        shape, weights = points.shape, length * _TABLEAU
        slopes = np.zeros((len(_STAGES), *shape))
        flat = slopes.reshape(len(_STAGES), -1)
        inputs = np.empty((len(_STAGES), len(points), len(known) - self._states))
        inputs[:] = known[self._states :]
        for stage, share in enumerate(_STAGES):
            where = points + weights[stage].dot(flat).reshape(shape) if stage else points.copy()
            slopes[stage] = self._derivative.at(time + share * length, where, inputs[stage])
        found = weights[-2:].dot(flat).reshape(2, *shape)
        return found[0], found[1]

    def _noise(self, time: float, known: Array, state: Array, spread: Array) -> tuple[Array, Array]:
        """The gain from w to the next state, and a factor of what the rest of the noise adds."""
        states = self._states
        sizes = self._ones.copy()
        sizes[:states] = _NUDGE * (np.abs(state) + spread)
        if np.count_nonzero(sizes) < len(sizes):
            sizes[sizes == 0] = _NUDGE
        points = (self._each * sizes).dot(self._placing) + known
        values = self._derivative.at(
            time + self._period / 2, points[:, :states] + state, points[:, states:]
        )
        slopes = (values[1:] - values[0]) * (self._period / sizes)[:, None]
        return _through(slopes[:states], slopes[states:])


def _through(A: Array, B: Array) -> tuple[Array, Array]:
    """What unit white noise adds to ``dx/dt = x A + w B`` in unit time, as `Flow._noise` has it.

    A Taylor series covers a short time, which is then doubled.
    """
    if not len(B):
        return B, B
    doublings = math.ceil(math.log2(max(math.sqrt(squared_length(A.ravel())), 1)))
    short, terms = (A / 2**doublings, [B / 2 ** (doublings / 2)]) if doublings else (A, [B])
    for _ in range(1, len(_ORDERS)):
        terms.append(terms[-1].dot(short))
    parts = _LEGENDRE.dot(np.concatenate(terms).reshape(len(terms), -1)).reshape(-1, len(A))
    gain, rest = parts[: len(B)], parts[len(B) :]
    transition = scipy.linalg.expm(short) if doublings else short
    for _ in range(doublings):
        early = gain @ transition
        rest = np.concatenate([(early - gain) / math.sqrt(2), rest @ transition, rest])
        rest = triangular(rest) if len(rest) > len(A) else rest
        gain, transition = (early + gain) / math.sqrt(2), transition @ transition
    return gain, rest
