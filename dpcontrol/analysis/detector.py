"""Alarms from the innovations of a release. They follow the noise, so they spend no budget.

Each row has two CUSUM tests, one for each direction: ``s = max(0, s + score(z))``, with an alarm
when s reaches a threshold. Scores are whole numbers, so s is a Markov chain whose mean time to an
alarm solves a linear system. The threshold is the lowest that keeps the rate both for Gaussian and
for Laplace innovations.
"""

import bisect
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..core.checks import Array, real, real_array

_UNIT = 32  # A score of so much stands for one standard deviation.
_ALLOWANCE = 26  # Taken from each score. It suits shifts of about twice as much.
# Innovations count up to here. More would let the tails of Laplace noise raise the threshold.
_CEILING = 76
_OUTLIERS = 0.05  # The share of the false alarms that is spent on single, huge innovations.
_LEAST_RATE = 1e-15
_STEPS_AT_ONCE = 256


class Detector:
    """Raises an alarm when the innovations stop looking like noise: a jam, an outbreak, a fault.

    It looks for a shift of either sign in any row, and starts afresh after each alarm. A shift of
    1.6 standard deviations takes about 7 steps to show, and a huge one shows at once.

    Parameters
    ----------
    false_alarms : float
        The most alarms per step, on average and over all rows, while the model holds. That is for
        Gaussian and for Laplace noise.

    Examples
    --------
    >>> innovations = np.random.default_rng(0).standard_normal((1, 60))
    >>> innovations[:, 50:] -= 2
    >>> np.flatnonzero(dpc.Detector(1e-4).step(innovations))
    array([54, 59])
    """

    def __init__(self, false_alarms: float) -> None:
        self._rate = real("false_alarms", false_alarms)
        if not _LEAST_RATE <= self._rate < 1:
            raise ValueError(
                f"false_alarms is a rate per step, from {_LEAST_RATE:g} to below 1, got "
                f"{false_alarms}; for one in 10,000 steps give 1e-4"
            )
        self._sums: Array | None = None

    @property
    def false_alarms(self) -> float:
        """The rate that was asked for."""
        return self._rate

    def step(self, innovations: ArrayLike) -> Any:
        """Test the next step, or the next block of steps.

        Parameters
        ----------
        innovations : array_like
            (rows,) for one step, or (rows, time) for a block, as a stream or a release has them.
            NaN, where nothing was measured, is passed over.

        Returns
        -------
        bool or ndarray
            Whether a change was found at this step; for a block, at each of its steps.
        """
        if hasattr(type(innovations), "innovations"):
            raise TypeError(
                "innovations must be an array; pass released.innovations or stream.innovations"
            )
        given = real_array("innovations", innovations)
        block = given if given.ndim > 1 else given.reshape(-1, 1)
        if block.ndim != 2 or not len(block):
            raise ValueError(
                f"innovations must be (rows,) for one step or (rows, time), got shape {given.shape}"
            )
        sums = np.zeros(2 * len(block)) if self._sums is None else self._sums
        if len(sums) != 2 * len(block):
            raise ValueError(
                f"innovations has {len(block)} rows, but the steps before had {len(sums) // 2}; "
                "give a block as (rows, time), and each mechanism its own Detector"
            )
        threshold, outlier = _limits(self._rate / len(sums))
        signed = np.vstack([block, -block])
        scores = np.rint(signed.clip(-outlier, _CEILING / _UNIT) * _UNIT) - _ALLOWANCE
        scores[signed > outlier] = threshold
        scores[np.isnan(signed)] = 0
        alarms, self._sums = _cusum(sums, scores, threshold)
        return alarms if given.ndim > 1 else bool(alarms[0])

    def __repr__(self) -> str:
        return f"Detector(false_alarms={self._rate:g})"


def _cusum(sums: Array, scores: Array, threshold: int) -> tuple[Array, Array]:
    """The steps with an alarm, and the sums after the last step."""
    alarms, step = np.zeros(scores.shape[1], bool), 0
    while step < len(alarms):
        walk = sums[:, None] + scores[:, step : step + _STEPS_AT_ONCE].cumsum(axis=1)
        walk -= np.minimum.accumulate(np.minimum(walk, 0), axis=1)
        reached = np.flatnonzero(walk.max(axis=0) >= threshold)
        if reached.size:
            alarms[step + reached[0]] = True
            sums, step = np.zeros(len(sums)), step + reached[0] + 1
        else:
            sums, step = walk[:, -1], step + _STEPS_AT_ONCE
    return alarms, sums


@functools.lru_cache
def _limits(rate: float) -> tuple[int, float]:
    """For one test with this `rate`: its threshold, and the innovation that is an alarm alone."""
    outlier = -math.log(2 * _OUTLIERS * rate) / math.sqrt(2)

    def keeps_rate(threshold: int) -> bool:
        return all(_rate_of(threshold, outlier, tail) <= rate for tail in (_gaussian, _laplace))

    most = _UNIT
    while not keeps_rate(most):
        most += most // 2
    return bisect.bisect_left(range(most), True, lo=1, key=keeps_rate), outlier


def _rate_of(threshold: int, outlier: float, tail: Callable[[Any], Array]) -> float:
    """One test's alarms per step, if `tail` gives the chance that an innovation is above a value.

    That is the chance that a run from zero ends in an alarm and not at zero, over its mean length.
    """
    sizes = np.arange(1 - threshold, threshold + 1) + _ALLOWANCE
    at_least = np.where(sizes <= _CEILING, tail((sizes - 0.5) / _UNIT), tail(outlier))
    exactly = -np.diff(at_least)
    moves = scipy.linalg.toeplitz(exactly[threshold - 1 :: -1], exactly[threshold - 1 :])
    moves[:, 0] = 0
    ends = np.column_stack([at_least[: threshold - 1 : -1], np.ones(threshold)])
    chance, length = np.linalg.solve(np.eye(threshold) - moves, ends)[0]
    return float(chance / length)


def _gaussian(value: Any) -> Array:
    return ndtr(-value)


def _laplace(value: Any) -> Array:
    beyond = np.exp(-math.sqrt(2) * np.abs(value)) / 2
    return np.where(value < 0, 1 - beyond, beyond)
