"""Kalman filters, with correlated and singular noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core.checks import Array
from ..core.errors import DesignError
from ..core.systems import Matrices
from .algebra import energy, observable_rows, spectral_radius, state_scales
from .models import Model

_MARGINAL = 1 - 1e-9


class Gains(NamedTuple):
    """``x+ = A x + gain (y - C x)`` predicts, and ``x + correction (y - C x)`` estimates."""

    gain: Array
    correction: Array
    innovation: Array


class Kalman(NamedTuple):
    """A steady-state filter from y to the estimate of ``L x``, and its true error."""

    filter: Matrices
    error: Matrices
    covariance: Array
    gain: Array
    innovation: Array
    mse: float


def steady_kalman(model: Model, predictor: bool = False) -> Kalman:
    """The Kalman filter; with `predictor`, the one that uses measurements up to the last step.

    If no stable filter is optimal (a mode on the unit circle that no noise drives), this is the
    filter for slightly more noise.
    """
    found: list[Kalman] = []
    with np.errstate(all="ignore"):
        for covariance, gains, converged in _riccati_solutions(model):
            if spectral_radius(model.A - gains.gain @ model.C) < _MARGINAL:
                estimator, error = observer(model, gains, predictor)
                mse = energy(error.A, error.B, error.C) + float(np.sum(error.D**2))
                found.append(
                    Kalman(estimator, error, covariance, gains.gain, gains.innovation, mse)
                )
                if converged:
                    break
    if not found:
        raise DesignError(
            "found no stable Kalman filter: the measurements barely show an unstable mode, so "
            "the model is undetectable or nearly so; measure more states, or rescale the model"
        )
    return min(found, key=lambda kalman: kalman.mse)


def observer(model: Model, gains: Gains, predictor: bool) -> tuple[Matrices, Matrices]:
    """The filter with these gains, and the system from the noise to its error."""
    A, B, C, D, L = model
    direct = L @ gains.correction * (not predictor)
    update, output = A - gains.gain @ C, L - direct @ C
    return (
        Matrices(update, gains.gain, output, direct),
        Matrices(update, B - gains.gain @ D, output, -direct @ D),
    )


def kalman_step(model: Model, covariance: Array) -> tuple[Gains, Array]:
    """The gains for this prediction covariance, and the next one."""
    A, B, C, D, _ = model
    innovation = C @ covariance @ C.T + D @ D.T
    inverse = symmetric_inverse(innovation)
    gain = (A @ covariance @ C.T + B @ D.T) @ inverse
    update, noise = A - gain @ C, B - gain @ D
    following = update @ covariance @ update.T + noise @ noise.T
    return Gains(gain, covariance @ C.T @ inverse, innovation), (following + following.T) / 2


def whitener(covariance: Array) -> Array:
    """Rows that give a signal unit covariance, leaving out combinations that are always zero."""
    sizes = np.sqrt(np.maximum(covariance.diagonal(), 0))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    kept = values > 1e-14 * len(values)
    return (vectors[:, kept] / np.sqrt(values[kept])).T / sizes


def symmetric_inverse(covariance: Array) -> Array:
    """A pseudo-inverse that does not depend on the units of the signals."""
    rows = whitener(covariance)
    return rows.T @ rows


def has_settled(covariance: Array, steady: Array, tolerance: float = 1e-9) -> bool:
    sizes = np.sqrt(np.abs(steady.diagonal()))
    return bool((np.abs(covariance - steady) <= tolerance * (sizes[:, None] * sizes)).all())


def hidden_unstable_mode(model: Model) -> complex | None:
    """An eigenvalue on or outside the unit circle that the measurements never show."""
    if spectral_radius(model.A) < _MARGINAL:
        return None
    scales = state_scales(model.A, model.B, model.C)
    A = model.A / scales[:, None] * scales
    seen = observable_rows(A, model.C * scales, tolerance=1e-13)
    hidden = np.linalg.svd(seen)[2][len(seen) :] if len(seen) else np.eye(len(A))
    worst = max(np.linalg.eigvals(hidden @ A @ hidden.T), key=abs, default=0)
    return complex(worst) if abs(worst) >= _MARGINAL else None


def _riccati_solutions(model: Model) -> Iterator[tuple[Array, Gains, bool]]:
    """Candidates for the prediction covariance, the most exact and cheapest first."""
    units = np.linalg.norm(model.D, axis=1)
    units = np.where(units > 0, units, np.linalg.norm(model.C, axis=1))
    units = np.where(units > 0, units, 1)[:, None]
    scales = state_scales(model.A, model.B, model.C / units)[:, None]
    A, B = model.A / scales * scales.T, model.B / scales
    C, D = model.C * scales.T / units, model.D / units
    # Share the size between B and C, so that the covariance is near 1 in any units.
    state_size, output_size = np.linalg.norm(B), np.linalg.norm(C)
    common = np.sqrt(state_size / output_size) if state_size and output_size else 0.0
    common = common or state_size or 1 / (output_size or 1)
    scales, B, C = scales * common, B / common, C * common
    for extra in (0.0, 1e-7, 1e-5, 1e-3):
        noisy = Model(A, B, C, D, C)
        if extra:
            padding = extra * np.eye(len(A) + len(C))
            noisy = noisy._replace(
                B=np.hstack([B, padding[: len(A)] * (np.linalg.norm(B) or 1)]),
                D=np.hstack([D, padding[len(A) :]]),
            )
        for solve in (_doubling, _schur):
            try:
                covariance = solve(noisy)
                if not np.isfinite(covariance).all():
                    continue
                (gain, correction, innovation), following = kalman_step(noisy, covariance)
            except ValueError:
                continue
            gains = Gains(
                scales * gain / units.T, scales * correction / units.T, units * innovation * units.T
            )
            yield scales * covariance * scales.T, gains, has_settled(covariance, following, 1e-11)


def _schur(model: Model) -> Array:
    A, B, C, D, _ = model
    return scipy.linalg.solve_discrete_are(A.T, C.T, B @ B.T, D @ D.T, s=B @ D.T)


def _doubling(model: Model) -> Array:
    """Structure-preserving doubling. It needs noise on every measurement."""
    A, B, C, D, _ = model
    factor = np.linalg.cholesky(D @ D.T)
    C, D = np.linalg.solve(factor, C), np.linalg.solve(factor, D)
    power, noise = A - B @ D.T @ C, B - B @ D.T @ D
    covariance, information = noise @ noise.T, C.T @ C
    for _level in range(60):
        mixed = np.linalg.inv(np.eye(len(A)) + covariance @ information)
        covariance = covariance + power @ mixed @ covariance @ power.T
        information = information + power.T @ information @ mixed @ power
        power = power @ mixed @ power
        if not np.abs(power).max() > 1e-14:
            break
    return (covariance + covariance.T) / 2
