"""From the systems that users have to a python-control `StateSpace` that is the same system."""

import control as ct

from ..core.systems import System, float_matrices


def as_state_space(sys: System) -> ct.StateSpace:
    """A discrete-time model, in the states against which its user writes `L`."""
    float_matrices(sys)
    return ct.ss(sys) if isinstance(sys, ct.TransferFunction) else sys
