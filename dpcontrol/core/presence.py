"""Participants who enter and leave, at times that are public."""

import numpy as np

from .adjacency import Adjacency, with_zero
from .checks import Array
from .systems import Matrices, static


class Windows:
    """Each participant sends their clipped readings of steps t, t - 1, ..., t - lags side by side,
    or zeros unless they were present at all of those steps.

    A matrix [M0 M1 ...] on such windows gives ``m[t] (M0 y[t] + M1 y[t-1] + ...)``, where m is 0
    or 1 and is the same in adjacent data. So the change is that of an FIR filter with some steps
    left out, and the filter's gain bounds it for every pattern of presence.
    """

    def __init__(self, adjacency: Adjacency, lags: int) -> None:
        self.readings, self.lags = adjacency, lags
        self.deviation = np.eye((lags + 1) * len(adjacency.directions))
        clip = adjacency.clip
        self.clip = None if clip is None else with_zero(np.tile(clip, lags + 1))

    def change_through(self, prefilter: Matrices, response: object) -> float:
        if len(prefilter.A):
            return np.inf
        return self.readings.sensitivity_through(self.as_filter(prefilter))

    def as_filter(self, prefilter: Matrices) -> Matrices:
        """What a matrix on the windows does to the readings of someone who is always there."""
        signals = len(self.readings.directions)
        held = self.lags * signals
        now, earlier = np.hsplit(prefilter.D, [signals])
        return Matrices(np.eye(held, k=-signals), np.eye(held, signals), earlier, now)


def on_windows(mixing: Array, taps: Array) -> Matrices:
    """The matrix that applies each signal's (lags + 1, signals) `taps`, and then `mixing`."""
    return static(np.hstack([mixing * row for row in taps]))
