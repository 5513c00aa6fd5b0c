"""Differentially private filtering and estimation for python-control."""

from .analysis.simulation import simulate
from .core.adjacency import window_bound
from .core.budget import Budget, kappa
from .core.errors import DesignError, NotPrivateWarning
from .core.gain import incremental_gain
from .core.noise import gaussian_mechanism
from .linear.sampling import discretize
from .mechanism import Mechanism, load
from .queries import FilterQuery, NonlinearQuery, StateQuery
from .runtime.stream import Stream
from .synthesis.perturbation import input_perturbation, output_perturbation

__all__ = [
    "Budget",
    "DesignError",
    "FilterQuery",
    "Mechanism",
    "NonlinearQuery",
    "NotPrivateWarning",
    "StateQuery",
    "Stream",
    "discretize",
    "gaussian_mechanism",
    "incremental_gain",
    "input_perturbation",
    "kappa",
    "load",
    "output_perturbation",
    "simulate",
    "window_bound",
]
