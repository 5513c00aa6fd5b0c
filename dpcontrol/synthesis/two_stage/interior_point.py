"""The direct method for state queries: an interior-point iteration on the error itself.

It follows the minimisers of ``error(M) - barrier * log det M`` as the barrier falls. Unlike the
semidefinite program it has no unknown covariance, and it never forms a Hessian: conjugate gradients
find each Newton step. The barrier keeps M invertible, so every iterate sees every unstable mode.
"""

import contextlib

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ...core.checks import Array
from ...progress import Progress
from .kalman_error import KalmanError
from .problem import block_mask, saturated, symmetric

_MOST_NEWTON_STEPS = 100
_MOST_CONJUGATE_STEPS = 100
# The gaps at which to stop, for few signals and for more, which pay dearly for the last digits.
_FEW_SIGNALS, _FINE_GOAL, _COARSE_GOAL = 32, 1e-5, 1e-3
# The factors by which the barrier falls after a full step, and at the start or when no step helps.
# A faster fall saves steps, but leaves the iterate far from the barrier's minimiser.
_FALL, _SHARP_FALL = 0.4, 0.1
_LEAST_BARRIER = 0.3  # The gap that the last barrier leaves, over the goal.
_ROUGH_STEP = 0.01  # Conjugate gradients stop at this share of their first squared residual.
# A step must gain this share of what its slope promises, and is given up below these sizes.
_ENOUGH_GAIN, _SHORTEST_STEP, _LEAST_GAIN = 0.1, 1e-3, 1e-11
_TO_THE_BOUNDARY = 0.9  # How much of the way to a singular matrix a step may go.
_IDLE_SHARES = 1e-4, 1e-6, 1e-8  # Rows worth these shares of the error are tried without.


def minimise(start: KalmanError, progress: Progress) -> tuple[list[KalmanError], float]:
    """Improve on `start`, whose matrix is the identity, until the gap is closed.

    Returns ever better points, from `start` on, and a lower bound. If rounding ends the iteration
    early, all are still valid, and only the gap is wider.
    """
    blocks = start.population.blocks
    if len(blocks) == 1 or not start.descent.any():
        return [start], start.error - start.uncertainty

    size, mask = sum(blocks), block_mask(blocks)
    goal = _FINE_GOAL if size <= _FEW_SIGNALS else _COARSE_GOAL
    point, path, bound = start, [start], 0.0
    # The multiplier of M >= 0. It equals barrier * I at the barrier's minimiser.
    slack = np.trace(start.descent) / size * np.eye(size)
    barrier = _SHARP_FALL * slack[0, 0]
    for _ in range(_MOST_NEWTON_STEPS):
        try:
            change, prices = _newton_step(point, slack, barrier, mask)
            bound = max(bound, _lower_bound(point, prices))
            gap = 1 - bound / path[-1].error
            progress.update(f"within {gap:.2%} of the optimum")
            if gap <= goal:
                break
            decrement = np.vdot(change, point.descent) + barrier * np.trace(change)
            step = _line_search(point, change, barrier, decrement, mask)
            if step:
                point, length, factor = step
                slack = factor @ _next_slack(slack, change, barrier) @ factor.T
        except np.linalg.LinAlgError:
            break
        if point.error < path[-1].error:
            path.append(point)
        # The barrier's minimiser has a gap of size * barrier, so lower is no use.
        floor = _LEAST_BARRIER * goal * point.error / size
        if not step:  # This barrier has nothing more to give.
            if barrier <= floor:
                break
            slack, barrier = barrier * np.eye(size), max(_SHARP_FALL * barrier, floor)
        elif length > 0.5 and decrement < 2 * size * barrier:  # Near that minimiser.
            barrier = max(min(barrier, _FALL * np.trace(slack) / size), floor)
    return path, bound


def without_idle_rows(point: KalmanError) -> KalmanError:
    """Drop the rows that only the barrier kept, if that is no worse. Each costs a noise draw."""
    worth, basis = np.linalg.eigh(point.descent)
    blocks, rows = point.population.blocks, basis.T @ point.D
    for share in _IDLE_SHARES:
        idle = min(np.sum(np.cumsum(worth) < share * point.error), len(rows) - max(blocks))
        if not idle:
            break
        try:
            trial = point.moved_to(saturated(rows[idle:][::-1], blocks))
        except np.linalg.LinAlgError:
            continue
        if trial.error <= point.error:
            return trial
    return point


def _lower_bound(point: KalmanError, prices: Array) -> float:
    """Bound the error of every feasible matrix, given any block-diagonal `prices`.

    By convexity ``error(M) >= error + tr(descent) - tr(G M)``, where ``descent = D G D'``. If
    ``G <= t prices``, then ``tr(G M) <= t tr(prices)`` for every feasible M. The bound is tight at
    the optimum, when `prices` holds the Lagrange multipliers of the blocks.
    """
    D, descent = point.D, point.descent
    try:
        t = scipy.linalg.eigh(descent, D @ prices @ D.T, eigvals_only=True)[-1]
    except np.linalg.LinAlgError:  # Prices that are not positive prove nothing.
        return 0.0
    return float(point.error - point.uncertainty + np.trace(descent) - t * np.trace(prices))


def _newton_step(
    point: KalmanError, slack: Array, barrier: float, mask: NDArray[np.bool_]
) -> tuple[Array, Array]:
    """The step and the blocks' multipliers, by projected conjugate gradients."""
    precondition = _Preconditioner(point, slack, mask)
    residual, direction, prices = precondition(point.descent + barrier * np.eye(len(slack)))
    change = np.zeros_like(slack)
    energy = first_energy = np.vdot(residual, direction)
    for _ in range(_MOST_CONJUGATE_STEPS):
        if energy <= _ROUGH_STEP * first_energy:
            break
        response = point.curvature(direction) + symmetric(slack @ direction)
        stiffness = np.vdot(direction, response)
        if not stiffness > 0:  # The error is convex, so this is rounding.
            break
        change += energy / stiffness * direction
        residual, smoothed, more = precondition(residual - energy / stiffness * response)
        prices += more
        previous, energy = energy, np.vdot(residual, smoothed)
        direction = smoothed + energy / previous * direction
    return symmetric(change), prices


class _Preconditioner:
    """Solve the Newton equations exactly, for a Hessian that is diagonal in one basis."""

    def __init__(self, point: KalmanError, slack: Array, mask: NDArray[np.bool_]) -> None:
        descent, basis = np.linalg.eigh(point.descent)
        share, slack = (np.sum(basis * (m @ basis), axis=0) for m in (point.noise_share, slack))
        self._diagonal = symmetric(2 * np.outer(descent.clip(0), share.clip(0)) + slack)
        self._basis = basis
        self._D = point.D
        self._held = j, k = np.nonzero(np.triu(mask))

        # The constraints' Schur complement, a row of the step at a time to save memory.
        rotated = basis.T @ point.D
        left, right = rotated[:, j], rotated[:, k]
        schur = np.zeros((len(j), len(j)))
        for row in range(len(basis)):
            entries = left[row] * right[row:] + right[row] * left[row:]
            entries /= np.sqrt(2 * self._diagonal[row, row:, None])
            entries[0] /= np.sqrt(2)  # The diagonal counts once, and the rest twice.
            schur += entries.T @ entries
        self._schur = scipy.linalg.cho_factor(schur, check_finite=False)

    def __call__(self, residual: Array) -> tuple[Array, Array, Array]:
        """What the multipliers leave of `residual`, its step, and those multipliers."""
        D = self._D
        violation = (D.T @ self._divide(residual) @ D)[self._held]
        prices = np.zeros_like(residual)
        prices[self._held] = scipy.linalg.cho_solve(self._schur, violation, check_finite=False)
        prices = symmetric(prices)
        residual = symmetric(residual - D @ prices @ D.T)
        return residual, self._divide(residual), prices

    def _divide(self, matrix: Array) -> Array:
        basis = self._basis
        return basis @ (basis.T @ matrix @ basis / self._diagonal) @ basis.T


def _line_search(
    point: KalmanError, change: Array, barrier: float, decrement: float, mask: NDArray[np.bool_]
) -> tuple[KalmanError, float, Array] | None:
    """The next point, the length of the step, and the factor it applies to D, if any descends."""
    rates, basis = np.linalg.eigh(change)
    length = _interior_length(rates[0])
    while length * decrement > _LEAST_GAIN * point.error and length > _SHORTEST_STEP:
        factor = (basis * np.sqrt(1 + length * rates)).T
        with contextlib.suppress(np.linalg.LinAlgError):
            trial = point.moved_to(_restore_blocks(factor @ point.D, mask))
            gain = point.error - trial.error + barrier * np.log1p(length * rates).sum()
            if gain > _ENOUGH_GAIN * length * decrement:
                return trial, length, factor
        length /= 2
    return None


def _next_slack(slack: Array, change: Array, barrier: float) -> Array:
    """Take the dual step of Helmberg, Kojima and Monteiro."""
    step = barrier * np.eye(len(slack)) - slack - symmetric(slack @ change)
    rates = scipy.linalg.eigh(step, slack, eigvals_only=True)
    return slack + _interior_length(rates[0]) * step


def _interior_length(lowest_rate: float) -> float:
    """The longest step up to 1 that stays clear of a singular matrix."""
    return _TO_THE_BOUNDARY / max(_TO_THE_BOUNDARY, -lowest_rate)


def _restore_blocks(D: Array, mask: NDArray[np.bool_]) -> Array:
    """Undo, to first order, the drift of the blocks of ``D'D`` from the identity."""
    return 1.5 * D - D @ (mask * (D.T @ D)) / 2
