"""Kinds of participant, in units that do not depend on the user's."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core.checks import Array
from ...linear.algebra import block_diagonal, narrowed, observable_rows, state_scales
from ...linear.kalman import steady_kalman
from ...linear.models import Model, noise_side_by_side
from ...queries import StateQuery
from .kalman_error import JointModel, KalmanError

# A signal that needs no protection still meets the channel's noise, so it is amplified until its
# own noise is this many times larger. More gains little, and lowers the limit on a reading's size.
_CLARITY = 1e3
# It may serve to cancel the sensor noise of a protected signal, and must then be clearer still, by
# the size of that noise up to this factor.
_MOST_EXTRA_CLARITY = 100
# A combination in which a change cancels does so only up to rounding, which is amplified too.
_MOST_AMPLIFICATION = 1e8
# A sensor counts as having at least this share of its process noise; a noiseless one, the second.
_LEAST_SENSOR_NOISE, _ASSUMED_SENSOR_NOISE = 1e-4, 1e-2
# Relative sizes below which a direction of change, a sum of products, or a mode's noise is zero.
_NO_CHANGE, _CANCELLED, _UNDRIVEN = 1e-12, 1e-13, 1e-14
# Added to a correlation matrix, so that one of perfectly correlated states can be factored.
_JITTER = 1e-8
# A repeated pole on the unit circle computes as a cluster around it, of up to this radius.
NEAR_CIRCLE = 1e-4


class ParticipantKind(NamedTuple):
    """The sum of the participants that share a model.

    Attributes
    ----------
    protected : ndarray
        Takes their signals to those that unit noise would just protect.
    blocks : tuple of int
        How many of those each owner has. Without owners, they form one block.
    open : ndarray
        Takes their signals to those that no adjacent change moves, which get rows of their own in
        the channel, amplified until unit noise hardly matters.
    whole : Model
        Measures the protected signals, the open ones, and then any public ones.
    model : Model
        The `uncertain_part` of that, which alone decides the steady error.
    shared : int
        How many of the last noise inputs are common to all kinds.
    """

    protected: Array
    blocks: tuple[int, ...]
    open: Array
    whole: Model
    model: Model
    shared: int


def kind_of(queries: Sequence[StateQuery], multiplier: float) -> ParticipantKind:
    """Sum queries that differ at most in their noise; `multiplier` is the budget's."""
    query, shared = queries[0], max(query.plant.shared for query in queries)
    total, signals = _total(queries, shared), np.eye(query.noutputs)
    blocks, passed = [], []
    for own, adjacency in query.parts:
        change = multiplier * adjacency.bound * adjacency.deviation
        rows = signals[list(own)]
        protected, open_rows = _split(change, _measuring(rows, total))
        blocks.append(protected @ rows)
        passed.append(open_rows @ rows)
    protected, open_rows = np.vstack(blocks), np.vstack(passed)
    public = _amplified(signals[list(query.public)], total, _clarity(protected, total), math.inf)
    whole = _balanced(_measuring(np.vstack([protected, open_rows, public]), total))
    return ParticipantKind(
        protected, tuple(map(len, blocks)), open_rows, whole, uncertain_part(whole), shared
    )


def side_by_side(kinds: Sequence[ParticipantKind], models: Sequence[Model]) -> Model:
    """One model from one for each kind, with all protected measurements first."""
    A, B, C, D, L = zip(*models, strict=True)
    shared = [kind.shared for kind in kinds]
    is_open = [np.arange(len(kind.model.C)) >= len(kind.protected) for kind in kinds]
    order = np.argsort(np.concatenate(is_open), kind="stable")
    return Model(
        block_diagonal(A),
        noise_side_by_side(B, shared),
        block_diagonal(C)[order],
        noise_side_by_side(D, shared)[order],
        np.hstack(L),
    )


def unmixed(kinds: Sequence[ParticipantKind], predictor: bool) -> KalmanError:
    """The error when D is the identity, from which the search starts."""
    model = side_by_side(kinds, [kind.model for kind in kinds])
    if sum(kind.shared > 0 for kind in kinds) > 1:
        model = uncertain_part(model)  # Shared noise may leave their differences undriven.
    A, B, C, D, L = model
    kalman = steady_kalman(Model(A, np.hstack([B, 0 * C.T]), C, np.hstack([D, np.eye(len(C))]), L))

    # Use the states in which the error covariance is the identity. The filter's matrix then has a
    # norm below 1, so its powers, which the search computes by squaring, lose no accuracy.
    sizes = np.sqrt(np.abs(np.diag(kalman.covariance)))
    sizes = np.where(sizes > 0, sizes, 1)
    root = np.linalg.cholesky(kalman.covariance / np.outer(sizes, sizes) + _JITTER * np.eye(len(A)))
    forward, back = np.linalg.inv(root) / sizes, sizes[:, None] * root
    blocks = [size for kind in kinds for size in kind.blocks]
    population = JointModel(transformed(model, forward, back), blocks, predictor)
    return KalmanError(population, np.eye(sum(blocks)), forward @ kalman.gain)


def uncertain_part(model: Model) -> Model:
    """Drop the modes that no noise drives and that do not grow: a filter ends up knowing them.

    This can only lower the error, so a lower bound stays valid.
    """
    A, B = model.A, model.B
    driven = observable_rows(A.T, B.T, tolerance=_UNDRIVEN)
    if len(driven) == len(A):
        return model
    rest = scipy.linalg.null_space(driven) if len(driven) else np.eye(len(A))
    _, basis, growing = scipy.linalg.schur(
        rest.T @ A @ rest,
        sort=lambda real, imaginary: math.hypot(real, imaginary) > 1 + NEAR_CIRCLE,
    )
    kept = np.vstack([driven, (rest @ basis[:, :growing]).T])
    return transformed(model, kept, kept.T)


def transformed(model: Model, forward: Array, back: Array) -> Model:
    """The model in the state ``forward @ x``, where ``forward @ back`` is the identity."""
    A, B, C, D, L = model
    return Model(forward @ A @ back, forward @ B, C @ back, D, L @ back)


def _total(queries: Sequence[StateQuery], shared: int) -> Model:
    """The model of the sum, with no more noise inputs than it needs, and the `shared` ones last."""
    noises = [math.sqrt(q.count) * np.vstack([q.model.B, q.model.D]) for q in queries]
    own, common = [], np.zeros((len(noises[0]), shared))
    for query, noise in zip(queries, noises, strict=True):
        first = noise.shape[1] - query.plant.shared
        own.append(noise[:, :first])
        common[:, : query.plant.shared] += noise[:, first:]
    B, D = np.split(np.hstack([narrowed(*own), common]), [len(queries[0].model.A)])
    return queries[0].model._replace(B=B, D=D)


def _split(deviation: Array, total: Model) -> tuple[Array, Array]:
    """The `protected` and `open` rows for signals that change by ``deviation @ v``, |v| <= 1."""
    lengths = np.linalg.norm(deviation, axis=1)
    moving, identity = lengths > 0, np.eye(len(deviation))
    # With each signal divided by its largest change, the leading singular directions are those
    # that can change. In the others the change cancels.
    axes, sizes, _ = np.linalg.svd(deviation[moving] / lengths[moving, None])
    rank = np.sum(sizes > _NO_CHANGE * sizes[0])
    axes *= np.where(axes[0] < 0, -1, 1)  # So that a plain sum is not negated.
    rows = axes.T @ (identity[moving] / lengths[moving, None])
    protected, still = rows[:rank] / sizes[:rank, None], identity[~moving] / lengths.max()
    clarity = _clarity(protected, total)
    cancelling = _amplified(rows[rank:], total, clarity, _MOST_AMPLIFICATION)
    return protected, np.vstack([cancelling, _amplified(still, total, clarity, math.inf)])


def _clarity(protected: Array, total: Model) -> float:
    return _CLARITY * float(np.clip(np.linalg.norm(protected @ total.D), 1, _MOST_EXTRA_CLARITY))


def _amplified(rows: Array, total: Model, clarity: float, most: float) -> Array:
    """Scale up each row, at `most` so far, until its own noise is `clarity` times unit noise."""
    A, B, seen, D, _ = _measuring(rows, total)
    sensor, process = np.linalg.norm(D, axis=1), np.zeros(len(rows))
    # The process noise in a row is the first non-zero term of its impulse response.
    for _step in range(len(A)):
        if process.all():
            break
        process, seen = np.where(process > 0, process, np.linalg.norm(seen @ B, axis=1)), seen @ A
    least = np.where(sensor > 0, _LEAST_SENSOR_NOISE, _ASSUMED_SENSOR_NOISE) * process
    noise = np.maximum(sensor, least)
    return rows * np.clip(clarity / np.where(noise > 0, noise, np.inf), 1, most)[:, None]


def _measuring(rows: Array, model: Model) -> Model:
    """The model whose measurements are ``rows @ y``.

    Terms that cancel give exact zeros: amplified, their rounding would pass for a measurement.
    """
    C, D = (
        np.where(abs(rows @ matrix) > _CANCELLED * abs(rows) @ abs(matrix), rows @ matrix, 0)
        for matrix in (model.C, model.D)
    )
    return model._replace(C=C, D=D)


def _balanced(model: Model) -> Model:
    """Rescale the states until B and C are of one size, so that the kinds are comparable."""
    scales = state_scales(model.A, model.B, model.C)
    driving, showing = np.linalg.norm(model.B.T / scales), np.linalg.norm(model.C * scales)
    scales *= math.sqrt(driving / showing) if driving and showing else 1 / (showing or 1)
    return transformed(model, np.diag(1 / scales), np.diag(scales))
