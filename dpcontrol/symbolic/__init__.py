"""Derive the formulas of private filtering with SymPy.

Each function starts from the defining equations (a plant, a filter, a privacy
loss) and lets SymPy do the algebra. Results are ordinary SymPy objects, or
`SymbolicSystem` tuples of them, and print as LaTeX. Import this package by
name: ``import dpcontrol`` does not load SymPy.
"""

from .calibration import kappa
from .closed_forms import h2_squared, moving_average_mse
from .derivations import error_system, observer_error_system, sensitivity_system
from .system import SymbolicSystem

__all__ = [
    "SymbolicSystem",
    "error_system",
    "h2_squared",
    "kappa",
    "moving_average_mse",
    "observer_error_system",
    "sensitivity_system",
]
