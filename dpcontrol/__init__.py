"""Differentially private filtering and estimation for python-control."""

import importlib
from typing import TYPE_CHECKING, Any

from .core.adjacency import window_bound
from .core.budget import Budget, kappa
from .core.errors import BudgetExceededError, DesignError, ModelWarning, NotPrivateWarning
from .core.gains.bounds import incremental_gain
from .core.noise.gaussian import gaussian_mechanism
from .linear.sampling import discretize
from .mechanism import Mechanism
from .mechanism.accountant import Accountant
from .queries import FilterQuery, NonlinearQuery, NonlinearStateQuery, SeriesQuery, StateQuery

if TYPE_CHECKING:
    from .analysis.audit import audit
    from .analysis.budgeting import error_curve, smallest_epsilon
    from .analysis.clipping import choose_clip
    from .analysis.comparison import compare
    from .analysis.detector import Detector
    from .analysis.simulation import simulate
    from .analysis.tradeoff import tradeoff_curve
    from .feedback import private_lqg
    from .loading import load
    from .synthesis.design import design
    from .synthesis.h2hinf import h2hinf_synthesis
    from .synthesis.perturbation import input_perturbation, output_perturbation
    from .synthesis.two_stage import two_stage
    from .synthesis.zero_forcing import zero_forcing

# A program uses few of the designers and analyses, so each is loaded from its module on first use.
_MODULE_OF = {
    "Detector": ".analysis.detector",
    "audit": ".analysis.audit",
    "choose_clip": ".analysis.clipping",
    "compare": ".analysis.comparison",
    "design": ".synthesis.design",
    "error_curve": ".analysis.budgeting",
    "h2hinf_synthesis": ".synthesis.h2hinf",
    "input_perturbation": ".synthesis.perturbation",
    "load": ".loading",
    "output_perturbation": ".synthesis.perturbation",
    "private_lqg": ".feedback",
    "simulate": ".analysis.simulation",
    "smallest_epsilon": ".analysis.budgeting",
    "tradeoff_curve": ".analysis.tradeoff",
    "two_stage": ".synthesis.two_stage",
    "zero_forcing": ".synthesis.zero_forcing",
}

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
    if name in _MODULE_OF:
        globals()[name] = getattr(importlib.import_module(_MODULE_OF[name], __name__), name)
        return globals()[name]
    if name == "symbolic":
        return importlib.import_module(".symbolic", __name__)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
