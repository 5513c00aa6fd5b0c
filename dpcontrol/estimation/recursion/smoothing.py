"""Estimating each step of a block from all its steps, the later ones included.

This is the smoother of Durbin and Koopman with de Jong's treatment of the start. The filter runs
forwards as if the start were known, and also follows an error along each direction in which it is
not. Least squares then finds the size of those errors, and a backward pass corrects each step.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.compiler import kernels
from ...linear.algebra import narrowed
from ...linear.kalman import has_settled
from ...linear.modes import without_cancelled
from ..postfilter import Smoothed
from .belief import Belief
from .dynamics import Dynamics
from .filtering import History, run_recursion

_UNRESOLVED = 1e-10  # A direction of the start that shows less than this is taken as not seen.
_FORGOTTEN = 1e-15  # Of its peak: an error of the start that has shrunk so far is not followed.
_FIRST_PIECE = 32  # Steps, after which the filter is first asked whether it has settled.


class Stretch(NamedTuple):
    """Some steps' (signals, time) `signals`, and their model."""

    dynamics: Dynamics
    signals: Array


def smooth_stretches(
    stretches: Iterable[Stretch], start: Belief, jointly: bool = False
) -> Smoothed:
    """``L x`` at each step, given the belief before the first. `jointly` adds the covariance."""
    pieces = list(_filtered(stretches, start))
    weights, root, unseen = _errors_of_start([history for _, history in pieces], start)
    r, N = np.zeros((1 + len(start.X), len(start.P))), np.zeros(start.P.shape)
    values, variances, covariances = [], [], []
    for dynamics, (estimates, *rest) in reversed(pieces):
        variance, means = np.empty(estimates.shape[:2]), estimates.shape[2]
        covariance = np.empty((*variance.shape, estimates.shape[1] if jointly else 0))
        kernels("estimation.recursion").run_backwards(
            *(dynamics.A, dynamics.H, dynamics.L, dynamics.moves_first, *rest),
            *(r[:means], N, estimates, variance, covariance),
        )
        value, effects = estimates[..., 0], estimates[..., 1:]
        if means > 1:
            value = value + effects @ weights
            spread = effects @ root
            variance += np.sum(spread**2, axis=2)
            if jointly:
                covariance += spread @ spread.transpose(0, 2, 1)
            variance[without_cancelled(effects, unseen).any(axis=2)] = np.inf
        values.append(value)
        variances.append(variance)
        covariances.append(covariance)
    value, variance, covariance = (
        np.concatenate(each[::-1]).T.copy() for each in (values, variances, covariances)
    )
    return Smoothed(value, np.sqrt(variance), covariance if jointly else None)


def _filtered(stretches: Iterable[Stretch], start: Belief) -> Iterator[tuple[Dynamics, History]]:
    """The forward pass. A constant model runs in pieces of doubling length, so that the covariance
    and the errors of the start can be dropped once they have stopped changing."""
    belief = Belief(np.vstack([start.mean, start.X]), start.P, start.X[:0])
    peaks = np.abs(start.X)
    for dynamics, signals in stretches:
        step, settled = 0, False
        while step < signals.shape[1]:
            end = 2 * step + _FIRST_PIECE if dynamics.is_constant else signals.shape[1]
            after, history = run_recursion(dynamics, belief, signals[:, step:end], settled=settled)
            yield dynamics, history
            step, settled, belief = end, has_settled(after.P, belief.P), after
            if len(errors := np.abs(belief.mean[1:])):
                peaks = np.maximum(peaks, errors)
                if (errors <= _FORGOTTEN * peaks).all():
                    belief = belief._replace(mean=belief.mean[:1])


def _errors_of_start(histories: list[History], start: Belief) -> tuple[Array, Array, Array]:
    """The likeliest error along each row of X, a root of their covariance, and the combinations of
    them that no measurement shows."""
    unknowns = len(start.X)
    if not unknowns:
        return np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0))
    noisy, exact = [np.eye(1 + unknowns)[1 + start.diffuse :]], [np.zeros((0, 1 + unknowns))]
    for history in histories:
        if history.surprises.shape[2] > 1:
            variances = np.broadcast_to(history.variances, history.surprises.shape[:2])
            noisy.append(history.surprises[variances > 0] / np.sqrt(variances[variances > 0, None]))
            exact.append(history.surprises[variances == 0])
    # Measurements without any noise hold exactly, and the others settle what those leave free.
    fixed, _, free = _least_squares(np.vstack(exact))
    rows = np.vstack(noisy)
    weights, root, unseen = _least_squares(
        np.column_stack([rows[:, 0] + rows[:, 1:] @ fixed, rows[:, 1:] @ free])
    )
    return fixed + free @ weights, free @ root, without_cancelled(free, unseen)


def _least_squares(rows: Array) -> tuple[Array, Array, Array]:
    """Solve ``rows @ (1, weights) = 0``.

    Returns the weights, a root of their covariance, and the directions that are not seen.
    """
    unknowns = rows.shape[1] - 1
    if not rows[:, 1:].any():
        return np.zeros(unknowns), np.zeros((unknowns, 0)), np.eye(unknowns)
    rows = np.pad(narrowed(rows.T).T, [(0, unknowns), (0, 0)])
    lengths = np.linalg.norm(rows[:, 1:], axis=0)
    lengths[lengths == 0] = 1
    left, sizes, right = np.linalg.svd(rows[:, 1:] / lengths, full_matrices=False)
    seen = sizes > _UNRESOLVED
    root = right[seen].T / sizes[seen] / lengths[:, None]
    unseen = np.where(np.abs(right[~seen]) > _UNRESOLVED, right[~seen], 0).T / lengths[:, None]
    return -root @ (left[:, seen].T @ rows[:, 0]), root, unseen
