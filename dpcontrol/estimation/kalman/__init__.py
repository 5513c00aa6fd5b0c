"""The Kalman postfilter, for a fixed population with a linear model."""

from .postfilter import KalmanPostfilter, KalmanState

__all__ = ["KalmanPostfilter", "KalmanState"]
