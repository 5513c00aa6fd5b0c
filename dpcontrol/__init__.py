"""Differentially private filtering and estimation for python-control."""

import importlib
from typing import Any

from .analysis.audit import audit
from .analysis.budgeting import error_curve, smallest_epsilon
from .analysis.clipping import choose_clip
from .analysis.comparison import compare
from .analysis.detector import Detector
from .analysis.simulation import simulate
from .analysis.tradeoff import tradeoff_curve
from .core.adjacency import window_bound
from .core.budget import Budget, kappa
from .core.errors import BudgetExceededError, DesignError, ModelWarning, NotPrivateWarning
from .core.gains.bounds import incremental_gain
from .core.noise.gaussian import gaussian_mechanism
from .feedback import private_lqg
from .linear.sampling import discretize
from .loading import load
from .mechanism import Mechanism
from .mechanism.accountant import Accountant
from .queries import FilterQuery, NonlinearQuery, NonlinearStateQuery, SeriesQuery, StateQuery
from .synthesis.design import design
from .synthesis.h2hinf import h2hinf_synthesis
from .synthesis.perturbation import input_perturbation, output_perturbation
from .synthesis.two_stage import two_stage
from .synthesis.zero_forcing import zero_forcing

__all__ = [
    "Accountant",
    "Budget",
    "BudgetExceededError",
    "DesignError",
    "Detector",
    "FilterQuery",
    "Mechanism",
    "ModelWarning",
    "NonlinearQuery",
    "NonlinearStateQuery",
    "NotPrivateWarning",
    "SeriesQuery",
    "StateQuery",
    "audit",
    "choose_clip",
    "compare",
    "design",
    "discretize",
    "error_curve",
    "gaussian_mechanism",
    "h2hinf_synthesis",
    "incremental_gain",
    "input_perturbation",
    "kappa",
    "load",
    "output_perturbation",
    "private_lqg",
    "simulate",
    "smallest_epsilon",
    "tradeoff_curve",
    "two_stage",
    "window_bound",
    "zero_forcing",
]


def __getattr__(name: str) -> Any:
    """What is slow to load is loaded when it is first asked for."""
    if name == "symbolic":
        return importlib.import_module(".symbolic", __name__)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
