"""Balanced realisations and their truncation."""

import numpy as np

from ..core.systems import Matrices
from .algebra import gramian_factor


def balanced(
    system: Matrices,
    negligible: float = 0.0,
    *,
    relative: float = 1e-11,
    observed: Matrices | None = None,
) -> Matrices:
    """A realisation of a stable system whose states come in order of importance.

    States are dropped if their Hankel singular value is `negligible`, or below `relative` times the
    largest. If given, the observability of `observed` is balanced in place of the system's own.
    """
    A, B, C, D = system
    seen = observed or system
    reach, sight = gramian_factor(A, B), gramian_factor(seen.A.T, seen.C.T)
    if reach is None or sight is None:
        raise np.linalg.LinAlgError("only a stable system can be balanced")
    left, values, right = np.linalg.svd(sight.T @ reach, full_matrices=False)
    kept = values > max(negligible, relative * values.max(initial=0))
    roots = np.sqrt(values[kept])
    forward, back = (sight @ left[:, kept] / roots).T, reach @ right[kept].T / roots
    return Matrices(forward @ A @ back, forward @ B, C @ back, D)


def truncated(system: Matrices, order: int) -> Matrices:
    A, B, C, D = system
    return Matrices(A[:order, :order], B[:order], C[:, :order], D)
