"""Connections, norms and coordinates of systems given as plain matrices."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ..core.checks import Array
from ..core.systems import Matrices, connected

STABLE_RADIUS = 1 - 1e-12


def series(first: Matrices, second: Matrices) -> Matrices:
    """`first` followed by `second`, with the states in that order."""
    corner = np.zeros((len(first.A), len(second.A)))
    return Matrices(
        np.block([[first.A, corner], [second.B @ first.C, second.A]]),
        np.vstack([first.B, second.B @ first.D]),
        np.hstack([second.D @ first.C, second.C]),
        second.D @ first.D,
    )


def summed(systems: Sequence[Matrices]) -> Matrices:
    """Each system has its own inputs, and their outputs are added."""
    A, B, C, D = zip(*systems, strict=True)
    return Matrices(block_diagonal(A), block_diagonal(B), np.hstack(C), np.hstack(D))


def parallel(systems: Sequence[Matrices]) -> Matrices:
    """The systems share their inputs, and their outputs are added."""
    A, B, C, D = zip(*systems, strict=True)
    return Matrices(block_diagonal(A), np.vstack(B), np.hstack(C), np.sum(D, axis=0))


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Like SciPy's, which loses the width of blocks without rows in older versions."""
    result = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    row = column = 0
    for block in blocks:
        result[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return result


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0))


def state_scales(A: Array, B: Array, C: Array) -> Array:
    """Powers of two s such that the states x / s are of comparable size."""
    couplings = np.zeros((len(A) + 1, len(A) + 1))
    couplings[:-1, :-1] = np.abs(A - np.diag(np.diag(A)))
    couplings[:-1, -1] = np.linalg.norm(B, axis=1) / (np.linalg.norm(B) or 1)
    couplings[-1, :-1] = np.linalg.norm(C, axis=0) / (np.linalg.norm(C) or 1)
    scales = scipy.linalg.lapack.dgebal(couplings, scale=1, permute=0)[3]
    return scales[:-1] / scales[-1]


def gramian_factor(A: Array, B: Array, terms: int | None = None) -> Array | None:
    """Z with ``Z Z' = sum_k A^k B B' A'^k`` over k < `terms`; None if the sum is unbounded.

    Doubling a factor in Schur coordinates keeps its accuracy for slow and clustered poles.
    """
    if not len(A):
        return B
    scales = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)[3][:, None]
    power, basis = scipy.linalg.schur(A / scales * scales.T)
    if terms is None and spectral_radius(power) >= STABLE_RADIUS:
        return None
    total = basis.T @ (B / scales)
    partial = total[:, :0]
    with np.errstate(over="ignore", invalid="ignore"):
        for level in range(64 if terms is None else terms.bit_length()):
            if terms is not None and terms >> level & 1:
                partial = narrowed(total, power @ partial)
            if terms is None and np.abs(power).max() < 1e-20:
                break
            total, power = narrowed(total, power @ total), power @ power
    factor = total if terms is None else partial
    return scales * (basis @ factor) if np.isfinite(factor).all() else None


def narrowed(*blocks: Array) -> Array:
    """A factor of ``M @ M.T`` that is no wider than tall, for M the blocks side by side."""
    both = np.hstack(blocks)
    return np.transpose(np.linalg.qr(both.T, mode="r")) if both.shape[1] > len(both) else both


def fingerprint(*matrices: Array) -> Hashable:
    """Equal exactly for equal matrices. Adding zero turns -0.0 into 0.0."""
    return tuple((matrix.shape, (matrix + 0.0).tobytes()) for matrix in matrices)


def h2_squared(system: Matrices, horizon: int | None = None) -> float:
    """The output's power under unit white noise: at step `horizon`, or in steady state."""
    A, B, C, D = connected(system)
    power, terms = float(np.sum(D**2)), None if horizon is None else horizon - 1
    for part in _independent_states(A, B):
        factor = gramian_factor(A[np.ix_(part, part)], B[part][:, B[part].any(axis=0)], terms)
        power += math.inf if factor is None else float(np.sum((C[:, part] @ factor) ** 2))
    return power


def _independent_states(A: Array, B: Array) -> list[NDArray[np.intp]]:
    """Groups of states that share no dynamics and no input, if there are enough to matter."""
    if len(A) <= 50:
        return [np.arange(len(A))]
    fed = scipy.sparse.csr_array(B != 0)
    count, labels = connected_components(scipy.sparse.csr_array(A != 0) + fed @ fed.T)
    return [np.flatnonzero(labels == label) for label in range(count)]


def frequency_response(system: Matrices, angles: Array) -> NDArray[np.complex128]:
    """The response at ``exp(1j * angles)``, of shape (angles, outputs, inputs)."""
    A, B, C, D = system
    points = np.exp(1j * np.asarray(angles))[:, None]
    state = np.zeros((len(A), len(points), B.shape[1]), dtype=complex)
    if len(A):
        scales = state_scales(A, B, C)[:, None]
        T, basis = scipy.linalg.schur(A / scales * scales.T, output="complex")
        B, C = basis.conj().T @ (B / scales), (C * scales.T) @ basis
        for row in reversed(range(len(A))):
            coupled = np.tensordot(T[row, row + 1 :], state[row + 1 :], axes=1)
            state[row] = (B[row] + coupled) / (points - T[row, row])
    return np.tensordot(C, state, axes=1).transpose(1, 0, 2) + D


def observable_rows(A: Array, C: Array, tolerance: float = 1e-11) -> Array:
    """Orthonormal rows that span what the outputs ``C x`` reveal of the state over time."""
    lengths = np.linalg.norm(C, axis=1, keepdims=True)
    rows, fresh, size = np.zeros((0, len(A))), C / np.where(lengths > 0, lengths, 1), 1.0
    while len(fresh) and len(rows) < len(A):
        for _ in range(2):
            fresh = fresh - fresh @ rows.T @ rows
        _, values, directions = np.linalg.svd(fresh, full_matrices=False)
        found = directions[values > tolerance * size][: len(A) - len(rows)]
        found = np.linalg.qr((found - found @ rows.T @ rows).T)[0].T
        rows, fresh = np.vstack([rows, found]), found @ A
        size = float(np.linalg.norm(fresh, axis=1).max(initial=0))
    return rows
