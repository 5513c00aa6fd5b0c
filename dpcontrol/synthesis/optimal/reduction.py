"""Balanced truncation."""

from collections.abc import Callable

import numpy as np

from ...core.systems import Matrices
from ...linear.algebra import gramian_factor
from .basis import Complex, poles_of

_NEGLIGIBLE = 1e-9


def balanced(system: Matrices) -> Matrices:
    """A realisation whose states come in order of importance, without the negligible ones."""
    A, B, C, D = system
    reach, sight = gramian_factor(A, B), gramian_factor(A.T, C.T)
    if reach is None or sight is None:
        raise np.linalg.LinAlgError("only a stable system can be balanced")
    left, values, right = np.linalg.svd(sight.T @ reach, full_matrices=False)
    kept = values > _NEGLIGIBLE * values.max(initial=0)
    roots = np.sqrt(values[kept])
    forward, back = (sight @ left[:, kept] / roots).T, reach @ right[kept].T / roots
    return Matrices(forward @ A @ back, forward @ B, C @ back, D)


def truncated(system: Matrices, order: int) -> Matrices:
    A, B, C, D = system
    return Matrices(A[:order, :order], B[:order], C[:, :order], D)


def dominant_poles(system: Matrices, order: int) -> Complex:
    """The poles of a truncation to this order."""
    return poles_of(truncated(balanced(system), order).A)


def shortest(system: Matrices, accept: Callable[[Matrices], bool]) -> Matrices:
    """A short truncation of a balanced system that is accepted; failing that, the system."""
    refused, accepted = -1, len(system.A)
    while accepted - refused > 1:
        # Low orders are cheap to try, so double up from them before bisecting.
        order = min(2 * refused + 4, (refused + accepted) // 2)
        if accept(truncated(system, order)):
            accepted = order
        else:
            refused = order
    return truncated(system, accepted)
