"""Many Kalman filters that differ only in the covariance of their process noise, run together.

Turnover changes the model at each step, so these filters never settle, and there are dozens. As
stacked matrices they cost about as much as through `recursion`'s compiled loop, and a first run
need not wait for the compiler. What is unknown of the start is the same for all, and `recursion`
follows it once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ..recursion import Belief, Dynamics, Report, run_recursion


class Beliefs(NamedTuple):
    """Each filter's mean and covariance, and the directions along which none knows anything."""

    means: Array
    P: Array
    unknown: Array

    def of(self, index: int) -> Belief:
        return Belief(self.means[index], self.P[index], self.unknown, len(self.unknown))

    def mapped(self, forward: Array) -> "Beliefs":
        return Beliefs(
            self.means @ forward.T, forward @ self.P @ forward.T, self.unknown @ forward.T
        )


def run_in_lockstep(
    reports: Report,
    parts: Sequence[Dynamics],
    weights: Array,
    beliefs: Beliefs,
    signals: Array,
    predictor: bool,
) -> Beliefs:
    """Fill in the filters' `reports`, which are side by side, and return their beliefs afterwards.

    The `parts` move first, and differ only in Q. A filter sums those with its row of `weights`.
    """
    dynamics, (means, P, unknown), steps = parts[0], beliefs, signals.shape[1]
    A, drive, H, reading, L = (
        np.broadcast_to(each, (steps, *each.shape[1:]))
        for each in (dynamics.A, dynamics.drive, dynamics.H, dynamics.reading, dynamics.L)
    )
    Q = np.stack([part.Q.reshape(steps, -1) for part in parts], axis=1)
    values, errors, correction_variance, correction = reports.layers.swapaxes(0, 1)
    # For each step, measurement and filter. A variance of ``inf`` stands for no information.
    surprises, variances = np.zeros((2, steps, len(dynamics.noise), len(P)))
    effects = np.zeros((*surprises.shape, L.shape[1]))
    resolving: dict[tuple[int, int], Array] = {}
    is_unknown = np.zeros(values.shape[1:], bool)
    if len(unknown):
        resolving, is_unknown, unknown = _resolved(dynamics, beliefs.of(0), signals, predictor)

    def estimate(step: int) -> None:
        covariance = L[step] @ P @ L[step].T
        values[..., step], errors[..., step] = means @ L[step].T, covariance.diagonal(0, 1, 2)
        if reports.covariance is not None:
            reports.covariance[..., step] = covariance

    for step, now in enumerate(np.ascontiguousarray(signals.T)):
        means = means @ A[step].T + drive[step] @ now
        P = _times(_times(P, A[step].T).swapaxes(1, 2), A[step].T) + (weights @ Q[step]).reshape(
            P.shape
        )
        P = (P + P.swapaxes(1, 2)) / 2
        if predictor:
            estimate(step)
        for row, (shows, measured) in enumerate(zip(H[step], reading[step] @ now, strict=True)):
            seen, surprise = _times(P, shows), measured - means @ shows
            variance = seen @ shows + dynamics.noise[row]
            if (gain := resolving.get((step, row))) is None:
                variance[variance <= 1e-14 * (P.diagonal(0, 1, 2) @ shows**2)] = np.inf
                gain = seen / variance[:, None]
                P -= gain[:, :, None] * seen[:, None]
            else:
                mixed = gain[:, None] * seen[:, None]
                P += (
                    np.multiply.outer(variance, np.outer(gain, gain)) - mixed - mixed.swapaxes(1, 2)
                )
                variance[:] = np.inf
            means += gain * surprise[:, None]
            surprises[step, row], variances[step, row] = surprise, variance
            effects[step, row] = gain @ L[step].T
        if not predictor:
            estimate(step)

    np.maximum(errors, 0, out=errors)
    errors[:, is_unknown] = np.inf
    informs = variances < np.inf
    surprises, variances = np.where(informs, surprises, 0), np.where(informs, variances, 1)
    effects[~informs] = 0
    correction[:] = np.einsum("trko,trk->kot", effects, surprises)
    correction_variance[:] = np.einsum("trko,trk->kot", effects**2, variances)
    reports.likelihood[:] = -np.sum(np.log(variances) + surprises**2 / variances, axis=1).T / 2
    if reports.innovations is not None:
        scaled = np.where(informs, surprises / np.sqrt(variances), np.nan)
        reports.innovations[:, dynamics.rows] = scaled.T
    return Beliefs(means, P, unknown)


def _times(stack: Array, right: Array) -> Array:
    """``stack @ right`` as one product, which is quicker than one for each matrix."""
    return (stack.reshape(-1, len(right)) @ right).reshape(stack.shape[:2] + right.shape[1:])


def _resolved(
    dynamics: Dynamics, belief: Belief, signals: Array, predictor: bool
) -> tuple[dict[tuple[int, int], Array], Array, Array]:
    """What becomes of the unknown directions, which does not depend on the noise.

    Returns the gain at each (step, measurement) that resolves one, which of the (outputs, time)
    estimates are unknown, and the directions that are left.
    """
    report = Report.blank(dynamics.L.shape[1], 0, signals.shape[1])
    after, history = run_recursion(
        dynamics, belief, signals, predictor=predictor, summary=report.summary
    )
    places = np.argwhere(np.isinf(history.variances)).tolist()
    gains = {(step, row): history.gains[step, row] for step, row in places}
    return gains, np.isinf(report.layers[1]), after.X[: after.diffuse]
