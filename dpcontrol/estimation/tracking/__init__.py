"""The time-varying Kalman filter, which serves unknown starts, gaps and varying presence."""

from .belief import Belief, Dynamics, track

__all__ = ["Belief", "Dynamics", "track"]
