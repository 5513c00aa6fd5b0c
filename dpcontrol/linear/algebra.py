"""Connections, norms and coordinates of systems given as plain matrices."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ..core.checks import Array
from ..core.errors import DesignError
from ..core.gains.fir import is_shift_register, taps_of_register
from ..core.systems import Matrices, connected
from .precise import precise_energy

STABLE_RADIUS = 1 - 1e-12
_DIED_OUT = 1e-12  # What is left of a Gramian is the square of this.
_AGREEMENT = 1e-7  # Two estimates of a norm that differ by more are settled in high precision.
_ROUGH_AGREEMENT = 1e-3  # What is accepted where that would be too slow.
_MOST_PRECISE_STATES = 120
# A filter of more than _LONG states, with at most _SPARSE products for each, is simply run until
# its states have _FADED. Giving up after _STEPS_FOR_EACH_STATE wastes about the time of a Gramian.
_LONG, _SPARSE, _STEPS_FOR_EACH_STATE, _FADED = 400, 8, 200, 1e-8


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
    power, forward, back = schur_form(A)
    if terms is None and _triangular_radius(power) >= STABLE_RADIUS:
        return None
    total = forward @ B
    partial = total[:, :0]
    with np.errstate(all="ignore"):
        for level in range(64 if terms is None else terms.bit_length()):
            if terms is not None and terms >> level & 1:
                partial = narrowed(total, power @ partial)
            if terms is None and _has_died_out(power, total):
                break
            total, power = narrowed(total, power @ total), power @ power
        factor = back @ (total if terms is None else partial)
    return factor if np.isfinite(factor).all() else None


def _has_died_out(power: Array, factor: Array) -> bool:
    """Whether `power` leaves nothing of any state, each measured in its own size."""
    sizes = np.abs(factor).max(axis=1, initial=0)
    return not (np.abs(power) @ sizes > _DIED_OUT * sizes).any()


def _triangular_radius(T: Array) -> float:
    """The spectral radius of a real Schur form, whose 2 by 2 blocks hold the complex poles."""
    pairs = np.flatnonzero(np.diag(T, -1))
    squares = np.diag(T) ** 2
    squares[pairs] -= T[pairs, pairs + 1] * T[pairs + 1, pairs]
    return math.sqrt(squares.max())


def schur_form(A: Array) -> tuple[Array, Array, Array]:
    """The real Schur form ``T = forward @ A @ back``, with `forward` and its inverse `back`.

    Each group of states that feed one another is transformed alone. The sections of a chain may
    differ hugely in size, and mixing them would lose the small ones to rounding.
    """
    forward, back = np.zeros(A.shape), np.zeros(A.shape)
    blocks, first = [], 0
    for group in _feedback_groups(A):
        span = slice(first, first := first + len(group))
        if len(group) == 1:
            forward[span, group] = back[group, span] = 1
            continue
        block, _, _, scales, _ = scipy.linalg.lapack.dgebal(A[group][:, group], scale=1, permute=0)
        block, basis = scipy.linalg.schur(block, check_finite=False)
        if len(group) == len(A):
            return block, basis.T / scales, scales[:, None] * basis
        forward[span, group], back[group, span] = basis.T / scales, scales[:, None] * basis
        blocks.append((span, block))
    T = forward @ A @ back
    for span, block in blocks:
        T[span, span] = block
    return T, forward, back


def _feedback_groups(A: Array) -> list[NDArray[np.intp]]:
    """The strongly connected groups of states, ordered so that each feeds only earlier ones."""
    if np.diag(A, 1).all() and np.diag(A, -1).all():
        return [np.arange(len(A))]
    count, labels = connected_components(scipy.sparse.csr_array(A != 0), connection="strong")
    fed, feeding = (labels[states] for states in np.nonzero(A))
    links = np.zeros((count, count), dtype=bool)
    links[fed, feeding] = fed != feeding
    waiting, order = links.sum(axis=0), []
    while len(ready := np.flatnonzero(waiting == 0)):
        order += ready.tolist()
        waiting -= links[ready].sum(axis=0)
        waiting[ready] = -1
    return [np.flatnonzero(labels == label) for label in order]


def narrowed(*blocks: Array) -> Array:
    """A factor of ``M @ M.T`` that is no wider than tall, for M the blocks side by side."""
    both = np.hstack(blocks)
    return np.transpose(np.linalg.qr(both.T, mode="r")) if both.shape[1] > len(both) else both


def fingerprint(*matrices: Array) -> Hashable:
    """Equal exactly for equal matrices. Adding zero turns -0.0 into 0.0."""
    return tuple((matrix.shape, (matrix + 0.0).tobytes()) for matrix in matrices)


def h2_squared(system: Matrices, horizon: int | None = None) -> float:
    """The output's power under unit white noise: at step `horizon`, or in steady state.

    The two Gramians give the same norm with different rounding, so they check each other. If
    neither they nor high precision can settle it, this raises `DesignError`.
    """
    A, B, C, D = system = connected(system)
    if len(A) > 1 and is_shift_register(A):
        return float(np.sum(taps_of_register(system)[:horizon] ** 2))
    power, terms = float(np.sum(D**2)), None if horizon is None else horizon - 1
    for part in _independent_states(A, B):
        inputs, outputs = B[part].any(axis=0), C[:, part].any(axis=1)
        own = A[np.ix_(part, part)], B[part][:, inputs], C[outputs][:, part]
        power += _checked_energy(*own, terms, beside=power)
    return power


def energy(A: Array, B: Array, C: Array, terms: int | None = None) -> float:
    """The sum of the squares of ``C A^k B`` over k < `terms`, unchecked; see `h2_squared`."""
    factor = gramian_factor(A, B, terms)
    with np.errstate(over="ignore"):
        return math.inf if factor is None else float(np.sum((C @ factor) ** 2))


def _checked_energy(A: Array, B: Array, C: Array, terms: int | None, beside: float) -> float:
    if len(A) > _LONG and (summed_up := _stepped_energy(A, B, C, terms)) is not None:
        return summed_up
    first = energy(A, B, C, terms)
    second = energy(A.T, C.T, B.T, terms) if len(A) > 1 else first
    is_small = len(A) <= _MOST_PRECISE_STATES
    tolerance = _AGREEMENT if is_small else _ROUGH_AGREEMENT
    if math.isclose(first + beside, second + beside, rel_tol=tolerance):
        return first
    if is_small:
        return precise_energy(A, B, C, terms)
    raise DesignError(
        f"the error of this filter of {len(A)} states cannot be predicted, because rounding "
        "swamps its realisation; give it in second-order sections, or reduce its order"
    )


def _stepped_energy(A: Array, B: Array, C: Array, terms: int | None) -> float | None:
    """`energy` from the impulse response itself; None where that is not the quicker way."""
    step, state = scipy.sparse.csr_array(A), B
    if (step.nnz + C.size) * B.shape[1] > _SPARSE * len(A):
        return None
    total, peaks = 0.0, np.abs(B)
    with np.errstate(all="ignore"):
        for index in range(_STEPS_FOR_EACH_STATE * len(A)):
            if index == terms:
                return total
            output, state = C @ state, step @ state
            total += float(np.vdot(output, output))
            if index < len(A) or not index % 64:
                if not math.isfinite(total):
                    return math.inf
                peaks = np.maximum(peaks, sizes := np.abs(state))
                if (sizes <= _FADED * peaks).all():
                    return total
    return None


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
        T, forward, back = schur_form(A)
        T, basis = scipy.linalg.schur(T, output="complex", check_finite=False)
        B, C = basis.conj().T @ (forward @ B), (C @ back) @ basis
        flat, inverses = state.reshape(len(A), -1), 1 / (points - T.diagonal()[:, None, None])
        for row in reversed(range(len(A))):
            coupled = (T[row, row + 1 :] @ flat[row + 1 :]).reshape(state.shape[1:])
            state[row] = (B[row] + coupled) * inverses[row]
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
