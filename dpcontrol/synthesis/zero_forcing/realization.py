"""Small transformations of state-space systems."""

from collections.abc import Iterator

import numpy as np

from ...core.checks import Array
from ...core.systems import Matrices
from ...linear.algebra import gramian_factor
from ...linear.balancing import balanced, truncated


def transposed(sys: Matrices) -> Matrices:
    return Matrices(sys.A.T, sys.C.T, sys.B.T, sys.D.T)


def inverted(sys: Matrices) -> Matrices:
    """The causal inverse of a system whose D is invertible."""
    A, B, C, D = sys
    inverse = np.linalg.inv(D)
    return Matrices(A - B @ inverse @ C, B @ inverse, -inverse @ C, inverse)


def quotient(numerator: Matrices, denominator: Matrices) -> Matrices:
    """N M^-1 with no more states, for N and M that share A and B."""
    A, B, C, D = inverted(denominator)
    return Matrices(A, B, numerator.C + numerator.D @ C, numerator.D @ D)


def damped(sys: Matrices, decay: float) -> Matrices:
    """Multiply the impulse response at step t by ``decay**t``."""
    return Matrices(decay * sys.A, decay * sys.B, sys.C, sys.D)


def scaled(sys: Matrices, gains: Array | float) -> Matrices:
    """Multiply each input by its gain."""
    return Matrices(sys.A, sys.B * gains, sys.C, sys.D * gains)


def on_each_input(scalar: Matrices, inputs: int) -> Matrices:
    """Copies of a scalar system, side by side."""
    return Matrices(*(np.kron(np.eye(inputs), matrix) for matrix in scalar))


def column_energies(sys: Matrices, horizon: int | None) -> Array:
    """The energy of each input's impulse response, over `horizon` steps or for ever."""
    A, B, C, D = sys
    observe = gramian_factor(A.T, C.T, None if horizon is None else horizon - 1)
    if observe is None:
        return np.full(D.shape[1], np.inf)
    return np.sum(D**2, axis=0) + np.sum((observe.T @ B) ** 2, axis=0)


def reductions(sys: Matrices) -> Iterator[Matrices]:
    """Approximations of a minimum-phase system, lowest order first.

    This is balanced stochastic truncation: the error is relative, so the inverse is approximated
    as well as the system, and both stay stable.
    """
    whole = balanced(sys, 1e-6, observed=inverted(sys))
    for order in np.unique(np.round(np.geomspace(1, len(whole.A) + 1, 30)).astype(int)) - 1:
        yield truncated(whole, order)
