"""The direct method for many small kinds, whose work grows only in proportion to their number.

Write H for the postfilter. Kind i is then filtered by ``X_i = H D_i``, and any filter that tracks
it is ``K_i + Q_i W_i``, where K_i is its own Kalman filter and W_i whitens its signals. The error
is ``floor + sum |Q_i|^2 + |e|^2 + |H|^2``. The floor is that of the K_i, e is the response to the
shared noise, and the last term is the privacy noise.

Keeping only the filters' coefficients in a `Basis` can only lower that error. What is left is
convex in the small matrix ``S = H H'``, and couples the kinds only through S and e. Its constraints
``D_i' D_i <= I`` have multipliers, the prices, and its dual bounds the whole problem from below.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.systems import Matrices
from ...linear.kalman import Kalman, steady_kalman
from ...linear.models import Model
from ...progress import Progress
from .basis import Basis
from .kinds import ParticipantKind, transformed
from .own_rows import with_own_rows
from .problem import MixingSolution, block_mask

_GOAL = 1e-3  # The gap at which to stop. Halving it doubles or triples the steps.
_MOST_STEPS = 1000
# Basis functions. Too few leave a wide gap, and a step's work grows with the cube of their number.
_LEAST_BASIS, _MOST_BASIS = 12, 96
_MOST_WORK = 1e9  # The cubed sizes of a step's linear equations, summed over the kinds.
# Noise on every signal, beside the unit privacy noise, so that each kind can be whitened.
_LEAST_NOISE = 1e-4
# Barriers of this share of the gap keep S and the prices invertible. With much less, a direction
# that has faded takes long to come back. From 0.5 on, the two alone would hold the gap open.
_BARRIER = 0.4
_FAINTEST = 1e-10  # The smallest eigenvalue of a square root, over the largest.
# D has few rows, which tell many unstable modes apart only in exact arithmetic. So these shares go
# to rows of their own: the first if the Kalman filter can then be computed, and else the second.
_OWN_SHARES = 1e-3, 0.05


class _Batch(NamedTuple):
    """Kinds with equal blocks, stacked along the first axis.

    Their coefficients are ``X = own + T q`` and ``e = e0 + sum N q``, where q are those of Q.
    """

    members: list[int]
    mask: NDArray[np.bool_]
    own: Array
    TT: Array
    TN: Array


def affordable_basis(kinds: Sequence[ParticipantKind]) -> int:
    """The most basis functions that the work allows; 0 if that is too few."""
    work = sum((len(kind.model.L) * len(kind.protected)) ** 3 for kind in kinds)
    size = min(int((_MOST_WORK / work) ** (1 / 3)), _MOST_BASIS)
    return size if size >= _LEAST_BASIS else 0


def minimise(
    kinds: Sequence[ParticipantKind], predictor: bool, progress: Progress
) -> MixingSolution:
    """Find D with about as many rows as the basis has functions, for each output."""
    progress.update("filtering each kind alone")
    kinds = [kind._replace(model=_with_a_state(kind.model)) for kind in kinds]
    # The best filters lie between those without privacy and those with noise on each signal.
    clean = [_own_filter(kind, _LEAST_NOISE, predictor) for kind in kinds]
    noisy = [_own_filter(kind, 1.0, predictor) for kind in kinds]
    poles = np.concatenate([np.linalg.eigvals(each.filter.A) for each in clean + noisy])
    basis = Basis(poles.astype(complex), _LEAST_BASIS, affordable_basis(kinds))
    batches, e0, NN = _coefficients(kinds, clean, basis, predictor)
    floor, unmixed_error = (sum(each.mse for each in filters) for filters in (clean, noisy))
    stacks, error, bound = _alternate(batches, e0, NN, floor, progress)

    columns = {
        index: D
        for batch, stack in zip(batches, stacks, strict=True)
        for index, D in zip(batch.members, stack, strict=True)
    }
    D = np.hstack([columns[index] for index in range(len(kinds))])
    matrices = [(with_own_rows(D, kinds, share), error / (1 - share)) for share in _OWN_SHARES]
    # No filter passes more of the added noise on a signal than of the unit noise.
    bound /= 1 + _LEAST_NOISE**2 * sum(len(kind.model.C) for kind in kinds)
    return MixingSolution(matrices, bound, unmixed_error, are_estimates=not basis.is_complete)


def _alternate(
    batches: Sequence[_Batch], e0: Array, NN: Array, floor: float, progress: Progress
) -> tuple[list[Array], float, float]:
    """Improve the filters, then S and the prices, in turn.

    Returns each batch's columns of D, their error within the basis, and the lower bound.
    """
    signals = sum(len(batch.members) * len(batch.mask) for batch in batches)
    S = _root(np.sum([_summed_outer(batch.own, batch.own) for batch in batches], axis=0) / signals)
    S *= np.trace(S)
    prices = [
        np.tile(np.trace(S) / signals * np.eye(len(batch.mask)), (len(batch.members), 1, 1))
        for batch in batches
    ]
    best, least, bound = [], math.inf, 0.0
    for _ in range(_MOST_STEPS):
        inverses = [np.linalg.inv(price) for price in prices]
        duals, linear, quadratic = _duals(batches, S, inverses, e0, NN)
        priced = [Y @ inverse for Y, inverse in zip(duals, inverses, strict=True)]
        # What more of S would save the kinds. The dual is feasible once this is at most I, which
        # higher prices achieve; the bound then takes the best multiple of Y.
        demand = sum(map(_summed_outer, duals, priced))
        paid = np.linalg.eigvalsh(demand)[-1] * sum(price.trace(0, 1, 2).sum() for price in prices)
        bound = max(bound, floor + linear**2 / (quadratic + paid))

        H = _root(S)
        columns = [H @ each for each in priced]
        grams = [batch.mask * (D.mT @ D) for batch, D in zip(batches, columns, strict=True)]
        peak = max(np.linalg.eigvalsh(gram).max() for gram in grams)
        if (error := floor + quadratic + peak * np.trace(S)) < least:
            best, least = [D / math.sqrt(peak) for D in columns], error
        if not best:
            raise np.linalg.LinAlgError("the error is not finite")
        progress.update(f"within {1 - bound / least:.2%} of the optimum")
        if bound >= (1 - _GOAL) * least:
            break
        # Without the barrier, these stand still exactly where `demand` and the grams are I.
        barrier = _BARRIER * (least - bound)
        S = _root(S @ demand @ S + barrier / len(S) * S)
        prices = [
            batch.mask * _root(price @ gram @ price + barrier / signals * price)
            for batch, price, gram in zip(batches, prices, grams, strict=True)
        ]
    return best, float(least), float(bound)


def _with_a_state(model: Model) -> Model:
    """A model of noise alone gets an idle state, since LAPACK refuses empty Riccati equations."""
    if len(model.A):
        return model
    return transformed(model, np.zeros((1, 0)), np.zeros((0, 1)))


def _own_filter(kind: ParticipantKind, noise: float, predictor: bool) -> Kalman:
    """The Kalman filter without the shared noise, and with this much more on each signal."""
    A, B, C, D, L = kind.model
    own = B.shape[1] - kind.shared
    B, D = np.hstack([B[:, :own], 0 * C.T]), np.hstack([D[:, :own], noise * np.eye(len(C))])
    return steady_kalman(Model(A, B, C, D, L), predictor)


def _coefficients(
    kinds: Sequence[ParticipantKind], filters: Sequence[Kalman], basis: Basis, predictor: bool
) -> tuple[list[_Batch], Array, Array]:
    """The batches, e0, and ``I + sum N N'``. Indices run over basis, output, then input."""
    outputs, shared = len(kinds[0].model.L), max(kind.shared for kind in kinds)
    e0, NN = np.zeros((basis.size, outputs, shared)), np.eye(basis.size * shared)

    def coefficients(system: Matrices) -> Array:
        A, B, C, _ = system  # All of a predictor's responses start a step late.
        return basis.coefficients(Matrices(A, B, C @ A, C @ B) if predictor else system)

    def for_each_output(matrix: Array) -> Array:
        rows, columns = (size // basis.size for size in matrix.shape)
        blocks = matrix.reshape(basis.size, rows, basis.size, columns)
        spread = np.einsum("sitj,op->soitpj", blocks, np.eye(outputs))
        return spread.reshape(outputs * len(matrix), outputs * matrix.shape[1])

    groups: dict[tuple[int, ...], list[tuple[int, Array, Array, Array]]] = {}
    for index, (kind, kalman) in enumerate(zip(kinds, filters, strict=True)):
        (_, B, C, D, _), (loop, gain, seen, direct) = kind.model, kalman.filter
        mixed, white = len(kind.protected), np.linalg.inv(np.linalg.cholesky(kalman.innovation))
        own = coefficients(Matrices(loop, gain[:, :mixed], seen, direct[:, :mixed]))
        T = basis.times(Matrices(loop, gain[:, :mixed], -white @ C, white[:, :mixed]))
        N = np.zeros((len(NN), T.shape[1]))
        if kind.shared:
            B, D = B[:, -shared:], D[:, -shared:]
            e0 += coefficients(Matrices(loop, B - gain @ D, seen, -direct @ D))
            N = -basis.times(Matrices(loop, B - gain @ D, white @ C, white @ D))
            NN += N @ N.T
        entry = index, own.reshape(-1, mixed), for_each_output(T @ T.T), for_each_output(T @ N.T)
        groups.setdefault(kind.blocks, []).append(entry)
    batches = []
    for blocks, entries in groups.items():
        members, *arrays = zip(*entries, strict=True)
        batches.append(_Batch(list(members), block_mask(blocks), *map(np.array, arrays)))
    return batches, e0.ravel(), for_each_output(NN)


def _duals(
    batches: Sequence[_Batch], S: Array, inverse_prices: Sequence[Array], e0: Array, NN: Array
) -> tuple[list[Array], float, float]:
    """The best filters for this S and these prices, as Y with ``X = S Y inverse(price)``.

    Also returns the two terms of the dual function: ``<Y, own> + <e, e0>``, and ``|q|^2 + |e|^2``.
    """
    solved, matrix, right = [], NN.copy(), e0.copy()
    for batch, inverse in zip(batches, inverse_prices, strict=True):
        equations = batch.TT + np.einsum("ab,kij->kaibj", S, inverse).reshape(batch.TT.shape)
        own = batch.own.reshape(len(equations), -1, 1)
        solved.append(np.linalg.solve(equations, np.concatenate([own, batch.TN], axis=2)))
        coupling = np.tensordot(batch.TN, solved[-1], axes=([0, 1], [0, 1]))
        matrix, right = matrix - coupling[:, 1:], right - coupling[:, 0]
    e = np.linalg.solve(matrix, right)
    duals, linear, quadratic = [], e @ e0, e @ NN @ e
    for batch, solution in zip(batches, solved, strict=True):
        Y = solution[:, :, 0] - solution[:, :, 1:] @ e
        duals.append(Y.reshape(batch.own.shape))
        linear += np.vdot(Y, batch.own)
        quadratic += np.vdot(Y, (batch.TT @ Y[:, :, None])[:, :, 0] + 2 * batch.TN @ e)
    return duals, float(linear), float(quadratic)


def _root(matrices: Array) -> Array:
    """The positive definite square root of a matrix, or of each in a stack."""
    values, axes = np.linalg.eigh(matrices)
    roots = np.sqrt(np.maximum(values, _FAINTEST**2 * values.max()))
    return (axes * roots[..., None, :]) @ axes.mT


def _summed_outer(left: Array, right: Array) -> Array:
    """The sum of ``left[k] @ right[k].T``."""
    return np.tensordot(left, right, axes=([0, 2], [0, 2]))
