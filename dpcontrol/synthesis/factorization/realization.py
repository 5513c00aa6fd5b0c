"""Gramians, balancing and small transformations of state-space systems."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ...core.checks import Array
from ...core.systems import Matrices

_MOST_DOUBLINGS = 50
_ROUNDING = 1e-11  # in a Hankel singular value, relative to the largest


def transposed(sys: Matrices) -> Matrices:
    """Return the system whose transfer matrix is the transpose."""
    return Matrices(sys.A.T, sys.C.T, sys.B.T, sys.D.T)


def inverted(sys: Matrices) -> Matrices:
    """Return the causal inverse of a system whose D is invertible."""
    A, B, C, D = sys
    inverse = np.linalg.inv(D)
    return Matrices(A - B @ inverse @ C, B @ inverse, -inverse @ C, inverse)


def quotient(numerator: Matrices, denominator: Matrices) -> Matrices:
    """Return N M^-1 with no more states, for N and M that share A and B."""
    A, B, C, D = inverted(denominator)
    return Matrices(A, B, numerator.C + numerator.D @ C, numerator.D @ D)


def damped(sys: Matrices, decay: float) -> Matrices:
    """Multiply the impulse response at step t by ``decay**t``."""
    return Matrices(decay * sys.A, decay * sys.B, sys.C, sys.D)


def scaled(sys: Matrices, gains: Array | float) -> Matrices:
    """Multiply each input by its gain."""
    return Matrices(sys.A, sys.B * gains, sys.C, sys.D * gains)


def side_by_side(systems: list[Matrices]) -> Matrices:
    """Return the system that sums the outputs, each with its own inputs."""
    return Matrices(
        scipy.linalg.block_diag(*(sys.A for sys in systems)),
        scipy.linalg.block_diag(*(sys.B for sys in systems)),
        np.hstack([sys.C for sys in systems]),
        np.hstack([sys.D for sys in systems]),
    )


def spectral_radius(A: Array) -> float:
    """Return the largest modulus of an eigenvalue, 0 for an empty matrix."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def column_energies(sys: Matrices, horizon: int | None) -> Array:
    """Return the energy of each input's impulse response.

    Only the first `horizon` steps count, if it is given. An energy that does
    not converge is not finite.
    """
    A, B, C, D = sys
    power, block = A, C.T @ C  # block is the Gramian of 1, 2, 4, ... steps
    gramian = np.zeros_like(A)
    steps = 2**_MOST_DOUBLINGS if horizon is None else horizon - 1
    while steps:
        if np.abs(power).max(initial=0.0) < 1e-12:
            gramian = block
            break
        if steps % 2:
            gramian = block + power.T @ gramian @ power
        block = block + power.T @ block @ power
        power = power @ power
        steps //= 2
    return np.sum(D**2, axis=0) + np.sum(B * (gramian @ B), axis=0)


def triangular(sys: Matrices) -> Matrices:
    """Return a realization in real Schur form.

    Its powers keep digits that those of a companion matrix lose.
    """
    A, B, C, D = sys
    if not A.size:
        return sys
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    A, basis = scipy.linalg.schur(A)
    return Matrices(A, basis.T @ (B / scale[:, None]), (C * scale) @ basis, D)


def balanced(sys: Matrices, negligible: float = 0.0) -> Matrices:
    """Return a balanced realization of a stable system.

    States whose Hankel singular values are `negligible` or less are dropped.
    """
    sys = triangular(sys)
    return _balance(sys, _gramian_root(sys.A, sys.B), _gramian_root(sys.A.T, sys.C.T), negligible)


def reductions(sys: Matrices) -> Iterator[Matrices]:
    """Yield approximations of a minimum-phase system, lowest order first.

    This is balanced stochastic truncation: the error is relative, so the
    inverse is approximated as well as the system, and both stay stable.
    """
    inverse = inverted(sys)
    reach, observe = _gramian_root(sys.A, sys.B), _gramian_root(inverse.A.T, inverse.C.T)
    A, B, C, D = _balance(sys, reach, observe, 1e-6)
    orders = np.unique(np.round(np.geomspace(1, len(A) + 1, 30)).astype(int)) - 1
    for order in orders:
        yield Matrices(A[:order, :order], B[:order], C[:, :order], D)


def _gramian_root(A: Array, B: Array) -> Array:
    """Return R with R R' the controllability Gramian, by square-root doubling."""
    for _ in range(_MOST_DOUBLINGS):
        if np.abs(A).max(initial=0.0) < 1e-14:
            return B
        B = np.linalg.qr(np.hstack([B, A @ B]).T, mode="r").T
        A = A @ A
    raise np.linalg.LinAlgError("the Gramian does not converge")


def _balance(sys: Matrices, reach: Array, observe: Array, negligible: float) -> Matrices:
    """Make two Gramians, given by their roots, equal and diagonal."""
    left, values, right = np.linalg.svd(observe.T @ reach, full_matrices=False)
    kept = values > max(negligible, _ROUNDING * values.max(initial=0.0))
    scale = values[kept] ** -0.5
    project = (observe @ left[:, kept] * scale).T
    embed = reach @ right[kept].T * scale
    return Matrices(project @ sys.A @ embed, project @ sys.B, sys.C @ embed, sys.D)
