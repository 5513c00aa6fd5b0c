"""The one time-varying Kalman recursion, which every linear filter and smoother here runs."""

from .belief import Belief, next_review
from .dynamics import Dynamics, dynamics_of
from .filtering import Report, add_to_report, run_recursion
from .smoothing import Stretch, smooth_stretches

__all__ = [
    "Belief",
    "Dynamics",
    "Report",
    "Stretch",
    "add_to_report",
    "dynamics_of",
    "next_review",
    "run_recursion",
    "smooth_stretches",
]
