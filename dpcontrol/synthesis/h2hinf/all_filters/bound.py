"""Lower bounds on what any stable linear filter can reach.

Noise of total power P on the protected signal adds at most ``P * sensitivity^2`` to a filter's
error, whatever its spectrum. So ``mse + P * sensitivity^2`` is at least the Kalman error under that
noise. Any spectrum gives a valid bound, and the dual solution gives a tight one.
"""

import math

import numpy as np
import scipy.linalg

from ....core.systems import Matrices
from ....linear.algebra import frequency_response, h2_squared, state_scales
from ....linear.kalman import steady_kalman
from .basis import Complex, FrequencyGrid, gram_matrix, orthonormal_basis
from .family import ProtectedModel
from .splitting import power_of

_WHITE_SHARE = 1e-5


def shaping_filter(spectrum: Complex, grid: FrequencyGrid, poles: Complex) -> Matrices:
    """A filter that turns white noise into noise like a spectrum given on a grid.

    It inverts the best predictor with these poles, which gives the spectrum of most entropy among
    those with the same moments.
    """
    basis, size = orthonormal_basis(poles), spectrum.shape[1]
    functions = frequency_response(basis, grid.angles)[:, :, 0]
    moments = gram_matrix(functions, spectrum)
    moments += _WHITE_SHARE * power_of(spectrum).sum() / size * np.eye(len(moments))
    # With the present value last, the last rows of the factor are the prediction and its error.
    factor = np.linalg.cholesky(np.roll(moments, -size, axis=(0, 1)))
    past, cross, fresh = factor[:-size, :-size], factor[-size:, :-size], factor[-size:, -size:]
    A, B = np.kron(basis.A, np.eye(size)), np.kron(basis.B, np.eye(size))
    A, B = (scipy.linalg.solve_triangular(past, M, lower=True) for M in (A @ past, B))
    return Matrices(A + B @ cross, B @ fresh, cross, fresh)


def least_error(kind: ProtectedModel, shaping: Matrices, power: float) -> tuple[float, Matrices]:
    """The least error with extra noise of this shape and total power, and the Kalman filter."""
    A, B, C, D = shaping
    scale = math.sqrt(power / h2_squared(shaping))
    model = kind.disturbed_by(Matrices(A, B, scale * C, scale * D)) if power else kind.model
    kalman = steady_kalman(model)
    # A filter that is not quite optimal errs on the wrong side for a bound. Its true error then
    # differs from what its Riccati solution predicts, by at least 1 / (2 states) of the excess.
    L, K = model.L, kalman.filter.D
    predicted = float(np.trace(L @ kalman.covariance @ L.T - K @ kalman.innovation @ K.T))
    doubt = 2 * len(kind.model.A) * abs(predicted - kalman.mse)
    return max(0.0, kalman.mse - doubt), kalman.filter


def least_sensitivity(kind: ProtectedModel) -> float:
    """The sensitivity that tracking forces on every filter F.

    If ``A v = z v`` with z not stable, then ``F(z) C v = L v``. So if a change u can imitate that
    mode, ``C v = deviation @ u``, the gain is at least ``|L v| / |u|``.
    """
    A, B, C, _, L = kind.model
    scales = state_scales(A, B, C)
    A, C, L = A / scales[:, None] * scales, C * scales, L * scales
    least = 0.0
    for mode in np.unique(np.linalg.eigvals(A)):
        if abs(mode) < 1 - 1e-12 or mode.imag < 0:
            continue
        _, values, rows = np.linalg.svd(A - mode * np.eye(len(A)))
        vectors = rows[values <= 1e-14 * len(A) * max(values[0], 1)].conj().T
        changes = np.linalg.lstsq(kind.deviation, C @ vectors)[0]
        terms = np.linalg.norm(np.abs(C) @ np.abs(vectors), axis=1, keepdims=True)
        unmatched = (C @ vectors - kind.deviation @ changes) / np.where(terms > 0, terms, 1)
        _, values, rows = np.linalg.svd(unmatched)
        imitated = rows[np.count_nonzero(values > 1e-12) :].conj().T
        if imitated.size:
            gain = L @ vectors @ imitated @ np.linalg.pinv(changes @ imitated)
            least = max(least, float(np.linalg.norm(gain, 2)))
    return least
