"""The postfilter of a nonlinear model: a square-root sigma-point filter and its smoother."""

from .filter import SigmaPointFilter
from .model import NonlinearModel
from .sigma_points import ModelFailure
from .simulation import drawn_run

__all__ = ["ModelFailure", "NonlinearModel", "SigmaPointFilter", "drawn_run"]
