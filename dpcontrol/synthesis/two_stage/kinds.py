"""Kinds of participant, in units that do not depend on the user's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core.checks import Array
from ...linear.algebra import block_diagonal, narrowed, observable_rows, state_scales
from ...linear.kalman import steady_kalman
from ...linear.models import Model
from ...queries import StateQuery
from .kalman_error import KalmanError, Population


class Kind(NamedTuple):
    """The sum of the participants that share a model.

    `protected` takes their signals to those that need exactly unit noise, and `open` to those
    that no adjacent change moves, amplified until unit noise hardly matters. `model` measures
    both, in that order.
    """

    protected: Array
    open: Array
    model: Model


def kind_of(queries: Sequence[StateQuery], multiplier: float) -> Kind:
    """Sum queries that differ at most in their noise; `multiplier` is the budget's."""
    query, total = queries[0], _total(queries)
    protected, open_rows = _split(multiplier * query.bound * query.adjacency.deviation, total)
    model = _uncertain_part(_measuring(np.vstack([protected, open_rows]), total))
    return Kind(protected, open_rows, model)


def unmixed(kinds: Sequence[Kind], predictor: bool) -> KalmanError:
    """All kinds side by side, with the protected measurements first and D the identity."""
    *parts, wanted = zip(*(kind.model for kind in kinds), strict=True)
    (A, B, C, D), L = map(block_diagonal, parts), np.hstack(wanted)
    is_open = [np.arange(len(kind.model.C)) >= len(kind.protected) for kind in kinds]
    order = np.argsort(np.concatenate(is_open), kind="stable")
    C, D = C[order], D[order]
    kalman = steady_kalman(Model(A, np.hstack([B, 0 * C.T]), C, np.hstack([D, np.eye(len(C))]), L))

    # Where its covariance is the identity, the filter is a contraction, and safe to square.
    sizes = np.sqrt(np.abs(np.diag(kalman.covariance)))
    sizes = np.where(sizes > 0, sizes, 1)
    root = np.linalg.cholesky(kalman.covariance / np.outer(sizes, sizes) + 1e-8 * np.eye(len(A)))
    forward, back = np.linalg.inv(root) / sizes, sizes[:, None] * root
    model = _transformed(Model(A, B, C, D, L), forward, back)
    blocks = [len(kind.protected) for kind in kinds]
    population = Population(model, blocks, predictor)
    return KalmanError(population, np.eye(sum(blocks)), forward @ kalman.gain)


def _total(queries: Sequence[StateQuery]) -> Model:
    """The model of the sum, with no more noise inputs than it needs."""
    noise = narrowed(*(math.sqrt(q.count) * np.vstack([q.model.B, q.model.D]) for q in queries))
    B, D = np.split(noise, [queries[0].nstates])
    return queries[0].model._replace(B=B, D=D)


def _split(deviation: Array, total: Model) -> tuple[Array, Array]:
    """The `protected` and `open` rows for signals that change by ``deviation @ v``, |v| <= 1."""
    lengths = np.linalg.norm(deviation, axis=1)
    moving, identity = lengths > 0, np.eye(len(deviation))
    axes, sizes, _ = np.linalg.svd(deviation[moving] / lengths[moving, None])
    rank = np.sum(sizes > 1e-12 * sizes[0])
    axes *= np.where(axes[0] < 0, -1, 1)
    rows = axes.T @ (identity[moving] / lengths[moving, None])
    protected, still = rows[:rank] / sizes[:rank, None], identity[~moving] / lengths.max()
    # An open row may serve to cancel a protected row's noise, so it must be as much more precise.
    clarity = 1e3 * np.clip(np.linalg.norm(protected @ total.D), 1, 100)
    # Rows that cancel a change do so only up to rounding, which must not be amplified too far.
    cancelling = _amplified(rows[rank:], total, clarity, most=1e8)
    return protected, np.vstack([cancelling, _amplified(still, total, clarity, most=math.inf)])


def _amplified(rows: Array, total: Model, clarity: float, most: float) -> Array:
    """Scale up each row until the noise that it carries anyway is `clarity` times unit noise.

    More would only lower the mechanism's limit on the size of a reading.
    """
    A, B, seen, D, _ = _measuring(rows, total)
    own, driven = np.linalg.norm(D, axis=1), np.zeros(len(rows))
    for _step in range(len(A)):
        if driven.all():
            break
        driven, seen = np.where(driven > 0, driven, np.linalg.norm(seen @ B, axis=1)), seen @ A
    spread = np.where(own > 0, np.maximum(own, 1e-4 * driven), 1e-2 * driven)
    return rows * np.clip(clarity / np.where(spread > 0, spread, np.inf), 1, most)[:, None]


def _measuring(rows: Array, model: Model) -> Model:
    """The model whose measurements are ``rows @ y``. What cancels must leave no trace."""
    C, D = (
        np.where(abs(rows @ matrix) > 1e-13 * abs(rows) @ abs(matrix), rows @ matrix, 0)
        for matrix in (model.C, model.D)
    )
    return model._replace(C=C, D=D)


def _uncertain_part(model: Model) -> Model:
    """Drop the modes that no noise drives and that do not grow: a filter ends up knowing them.

    This can only lower the error, so a lower bound stays valid.
    """
    scales = state_scales(model.A, model.B, model.C)
    # Share the size between B and C, so that all kinds have comparable states.
    driving, showing = np.linalg.norm(model.B.T / scales), np.linalg.norm(model.C * scales)
    scales *= math.sqrt(driving / showing) if driving and showing else 1 / (showing or 1)
    A, B, *_ = model = _transformed(model, np.diag(1 / scales), np.diag(scales))
    driven = observable_rows(A.T, B.T, tolerance=1e-14)
    if len(driven) == len(A):
        return model
    rest = scipy.linalg.null_space(driven) if len(driven) else np.eye(len(A))
    # A repeated pole on the circle computes as a small cluster around it.
    _, basis, growing = scipy.linalg.schur(
        rest.T @ A @ rest, sort=lambda real, imaginary: math.hypot(real, imaginary) > 1 + 1e-4
    )
    kept = np.vstack([driven, (rest @ basis[:, :growing]).T])
    return _transformed(model, kept, kept.T)


def _transformed(model: Model, forward: Array, back: Array) -> Model:
    A, B, C, D, L = model
    return Model(forward @ A @ back, forward @ B, C @ back, D, L @ back)
