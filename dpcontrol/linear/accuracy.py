"""The true estimation error of any filter, on stable and unstable plants."""

import math

import numpy as np
import scipy.linalg

from ..core.checks import Array
from ..core.systems import Matrices
from .algebra import h2_squared, state_scales
from .models import Model

_CANCELLED = 1e-7


def estimation_error(model: Model, estimator: Matrices) -> float:
    """The steady-state mean of ``|L x - estimator(y)|^2``; infinity if it grows."""
    return h2_squared(error_system(model, estimator))


def error_system(model: Model, estimator: Matrices) -> Matrices:
    """The system from the noise to ``L x - estimator(y)``; see `error_dynamics`."""
    return error_dynamics(model, estimator)[0]


def error_dynamics(model: Model, estimator: Matrices) -> tuple[Matrices, Array]:
    """The error system, and the map from the plant's initial state to its own.

    Unstable modes of the plant that the estimator tracks do not show in the error. They are
    removed, so that the result is stable exactly when the error stays bounded.
    """
    A, B, C, D, L = model
    F, G, H, K = estimator
    if F.shape == A.shape and _adds_up(F, G, C, A) and _adds_up(H, K, C, L):
        # An observer. This stays exact where a long chain of integrators defeats the split below.
        return Matrices(F, B - G @ D, H, -K @ D), np.eye(len(A))
    whole = Matrices(
        np.block([[A, np.zeros((len(A), len(F)))], [G @ C, F]]),
        np.vstack([B, G @ D]),
        np.hstack([L - K @ C, -H]),
        -K @ D,
    )
    # A repeated pole on the circle computes as a small cluster, which one radius may fail to split.
    for radius in (1 - 1e-9, 1 - 1e-6, 1 - 1e-3):
        try:
            split = _without_tracked_modes(model, estimator, radius)
        except ValueError:
            continue
        if split is not None:
            forward, back = split
            system = Matrices(forward @ whole.A @ back, forward @ whole.B, whole.C @ back, whole.D)
            return system, forward[:, : len(A)]
        break
    return whole, np.eye(len(whole.A), len(A))


def _adds_up(own: Array, gain: Array, C: Array, total: Array) -> bool:
    """Whether ``own + gain @ C`` is `total`, but for rounding."""
    terms = np.abs(own) + np.abs(gain) @ np.abs(C)
    return bool((np.abs(own + gain @ C - total) <= 1e-14 * terms).all())


def _without_tracked_modes(
    model: Model, estimator: Matrices, radius: float
) -> tuple[Array, Array] | None:
    """Maps to and from (stable plant modes, estimator state less what it tracks), or None."""
    A, B, C, _, L = model
    F, G, H, K = estimator
    scales = state_scales(A, B, np.vstack([C, L]))[:, None]
    T, basis, unstable = scipy.linalg.schur(
        A / scales * scales.T, sort=lambda real, imaginary: math.hypot(real, imaginary) >= radius
    )
    if not unstable:
        return None
    modes, coordinates = scales * basis, basis.T / scales.T
    seen, wanted = C @ modes[:, :unstable], L @ modes[:, :unstable]
    tracked = np.zeros((len(F), unstable))
    if len(F):
        sizes = state_scales(F, G, H)[:, None]
        tracked = sizes * scipy.linalg.solve_sylvester(
            -F / sizes * sizes.T, T[:unstable, :unstable], G @ seen / sizes
        )
    terms = (np.abs(L) + np.abs(K) @ np.abs(C)) @ np.abs(modes) @ np.ones(len(A))
    terms += (np.abs(H) @ np.abs(tracked)).sum(axis=1)
    if not (np.abs(wanted - K @ seen - H @ tracked).max(axis=1) <= _CANCELLED * terms).all():
        return None
    stable = len(A) - unstable
    forward = np.block([
        [coordinates[unstable:], np.zeros((stable, len(F)))],
        [-tracked @ coordinates[:unstable], np.eye(len(F))],
    ])  # fmt: skip
    back = np.block([
        [modes[:, unstable:], np.zeros((len(A), len(F)))],
        [np.zeros((len(F), stable)), np.eye(len(F))],
    ])  # fmt: skip
    return forward, back
