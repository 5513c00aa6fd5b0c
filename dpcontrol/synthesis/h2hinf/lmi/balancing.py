"""Choose coordinates and units in which a participant's LMIs are well scaled.

A Kalman filter that allows for extra noise along the protected directions is close to the filter
sought and cheap to find. In coordinates where its error covariance, its innovations and its output
error all have unit size, so do the LMIs' variables, whatever units the user chose. The change is
exact: it alters the solver's work, not the LMIs' answer.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ....core.checks import Array
from ....core.systems import Matrices
from ....linear.algebra import narrowed
from ....linear.kalman import steady_kalman
from ....linear.models import Model
from ....queries import StateQuery

# Directions with less than this share of the error variance are given this share.
_VARIANCE_FLOOR = 1e-8
_RANK_TOLERANCE = 1e-10

# The reference filter is zero if the measurements say nothing of L x, and zero is no unit.
_GAIN_FLOOR = 1e-3


@dataclass(frozen=True)
class Balanced:
    """One participant's model in balanced coordinates.

    Attributes
    ----------
    query : StateQuery
        The participant, in the user's units.
    model : Model
        Its measurement is ``measurements @ y``, and its target is ``L x / error``.
    deviation : ndarray
        The paper's C T, for that measurement.
    error, gain : float
        The reference filter's RMS error, and its gain from the protected signal.
    """

    query: StateQuery
    model: Model
    deviation: Array
    measurements: Array
    error: float
    gain: float

    def restore(self, estimator: Matrices) -> Matrices:
        """Return a filter of the balanced model to the user's input and output units."""
        F, G, H, K = estimator
        M = self.measurements
        return Matrices(F, G @ M, self.error * H, self.error * K @ M)


def balance(query: StateQuery, extra_noise: float, *, predictor: bool) -> Balanced:
    """Balance around the Kalman filter for `extra_noise` on the protected signal."""
    A, B, C, D, L = model = query.model
    E = query.adjacency.deviation
    noisier = model._replace(
        B=np.hstack([B, np.zeros((len(A), E.shape[1]))]), D=np.hstack([D, extra_noise * E])
    )
    reference = steady_kalman(noisier, predictor=predictor)

    states = _covariance_root(reference.covariance)
    measurements = _whitener(np.hstack([C @ states, noisier.D]))
    error = math.sqrt(max(reference.mse, _VARIANCE_FLOOR * np.sum((L @ states) ** 2))) or 1.0
    noise = narrowed(np.vstack([np.linalg.solve(states, B), measurements @ D]))
    deviation = narrowed(measurements @ E)
    least_gain = _GAIN_FLOOR * error * float(np.linalg.norm(deviation, 2))
    return Balanced(
        query=query,
        model=Model(
            A=np.linalg.solve(states, A @ states),
            B=noise[: len(A)],
            C=measurements @ C @ states,
            D=noise[len(A) :],
            L=L @ states / error,
        ),
        deviation=deviation,
        measurements=measurements,
        error=error,
        gain=max(query.adjacency.gain_through(reference.filter), least_gain),
    )


def _covariance_root(covariance: Array) -> Array:
    """An invertible R with R R' close to a covariance that may be singular."""
    scales = np.sqrt(np.abs(np.diag(covariance)))
    scales[scales == 0] = math.sqrt(_VARIANCE_FLOOR) * scales.max() or 1.0
    # The correlations' eigenvalues do not depend on the units of the states.
    variances, axes = np.linalg.eigh(covariance / np.outer(scales, scales))
    return scales[:, None] * axes * np.sqrt(np.maximum(variances, _VARIANCE_FLOOR))


def _whitener(rows: Array) -> Array:
    """M such that ``M @ rows`` is orthonormal. Redundant rows would make the SDP singular."""
    scales = np.linalg.norm(rows, axis=1)
    scales[scales == 0] = 1.0
    axes, lengths, _ = np.linalg.svd(rows / scales[:, None], full_matrices=False)
    kept = lengths > _RANK_TOLERANCE * lengths[0]
    return (axes[:, kept] / lengths[kept]).T / scales
