"""Estimating each step from a whole release, later samples included, and steps beyond its end.

This is the smoother of Durbin and Koopman with de Jong's treatment of the start: the filter also
runs on each unknown direction of the initial state, and least squares then finds their weights.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..linear.algebra import narrowed
from ..linear.kalman import whitener
from ..linear.modes import Prior, without_cancelled
from .errors import ErrorGroup
from .postfilter import Estimate
from .tracking import Dynamics

_UNRESOLVED = 1e-10  # A direction of the start that shows less than this is taken as not seen.


class Step(NamedTuple):
    """``measured = H x + v`` and ``x+ = A x + drive + w``, where ``L x`` is wanted.

    w and v have the covariances Q and R, and `cross` between them. With `blur`, each measurement
    gets that share of its own variance as further noise.
    """

    A: Array
    Q: Array
    drive: Array
    H: Array
    R: Array
    measured: Array
    L: Array
    cross: Array | float = 0.0
    blur: float = 0.0


def smooth_steps(steps: Iterable[Step], mean: Array, prior: Prior, P: Array) -> tuple[Array, Array]:
    """The (outputs, time) mean and variance of ``L x``. The start's covariance is P and `prior`."""
    columns = np.column_stack([mean, *prior])  # The mean, and then each unknown direction.
    information = np.eye(columns.shape[1], prior.finite.shape[1], -1)
    history = []
    for A, Q, drive, H, R, measured, L, cross, blur in steps:
        seen = P @ H.T
        variance = H @ seen + R
        if blur:
            cancelled = np.sum(np.abs(H) @ np.abs(P) * np.abs(H), axis=1)
            variance = variance + np.diag(blur * np.abs(variance.diagonal()) + blur**2 * cancelled)
        white, surprise = whitener(variance), -H @ columns
        surprise[:, 0] += measured
        rows, surprise, gain = white @ H, white @ surprise, (A @ seen + cross) @ white.T
        history.append((L @ columns, L @ P, np.sum(L @ P * L, axis=1), A, gain, rows, surprise))
        information = np.hstack([information, surprise.T])
        if information.shape[1] > 4 * len(information) + 32:
            information = narrowed(information)
        columns = A @ columns + gain @ surprise
        columns[:, 0] += drive
        P = A @ P @ A.T + Q - gain @ gain.T
        P = (P + P.T) / 2

    weights, root, unseen = _start_from(information.T)
    values, variances = np.empty((2, len(history[0][0]), len(history)))
    adjoint, weight = np.zeros(columns.shape), np.zeros(P.shape)
    for step, (predicted, spread, own, A, gain, rows, surprise) in reversed(
        list(enumerate(history))
    ):
        loop = A - gain @ rows
        adjoint, weight = (
            rows.T @ surprise + loop.T @ adjoint,
            rows.T @ rows + loop.T @ weight @ loop,
        )
        smoothed = predicted + spread @ adjoint
        values[:, step] = smoothed[:, 0] + smoothed[:, 1:] @ weights
        variances[:, step] = np.maximum(own - np.sum(spread @ weight * spread, axis=1), 0)
        variances[:, step] += np.sum((smoothed[:, 1:] @ root) ** 2, axis=1)
        if unseen.size:
            variances[without_cancelled(smoothed[:, 1:], unseen).any(axis=1), step] = np.inf
    return values, variances


def _start_from(rows: Array) -> tuple[Array, Array, Array]:
    """Least squares for ``rows @ (1, weights) = 0``.

    Returns the weights, a root of their covariance, and the directions that are not seen.
    """
    unknowns = rows.shape[1] - 1
    rows = np.pad(rows, [(0, unknowns), (0, 0)])
    lengths = np.linalg.norm(rows[:, 1:], axis=0)
    lengths[lengths == 0] = 1
    left, sizes, right = np.linalg.svd(rows[:, 1:] / lengths, full_matrices=False)
    seen = sizes > _UNRESOLVED
    root = right[seen].T / sizes[seen] / lengths[:, None]
    unseen = np.where(np.abs(right[~seen]) > _UNRESOLVED, right[~seen], 0).T / lengths[:, None]
    return -root @ (left[:, seen].T @ rows[:, 0]), root, unseen


def smooth_channel(groups: Sequence[ErrorGroup], evidence: Evidence, future: Array) -> Estimate:
    """Smooth by the groups' Kalman filters, and go on for the known (inputs, time) `future`."""
    results = []
    for group in groups:
        P = np.zeros((len(group.plant.mean),) * 2)
        if group.starts_exactly and group.tracker:
            P = group.tracker.steady  # As the filter assumes.
        results.append(
            smooth_steps(_steps(group, evidence, future), group.plant.mean, group.prior, P)
        )
    values, variance = np.sum(results, axis=0)
    return Estimate(values, np.sqrt(variance))


def _steps(group: ErrorGroup, evidence: Evidence, future: Array) -> Iterator[Step]:
    if (tracker := group.tracker) is None:
        return
    dynamics, gaps = tracker.dynamics, evidence.gaps
    for step, signals in enumerate(evidence.signals.T):
        if gaps is not None and (not step or (gaps[:, step] != gaps[:, step - 1]).any()):
            dynamics = tracker.dynamics_with(gaps[:, step])
        yield _step_of(dynamics, signals)
    for signals in np.pad(future, [(tracker.width, 0), (0, 0)]).T:
        yield _step_of(tracker.blind, signals)


def _step_of(dynamics: Dynamics, signals: Array) -> Step:
    A, Q, drive, H, reading, L = (stack[0] for stack in dynamics[:6])
    return Step(A, Q, drive @ signals, H, np.diag(dynamics.noise), reading @ signals, L)
