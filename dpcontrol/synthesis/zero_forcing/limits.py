"""How small the cost of a factorization can be."""

import numpy as np

from ...core.checks import Array
from ...core.systems import Matrices
from ...linear.balancing import balanced
from .spectrum import (
    TOLERANCE,
    ComplexArray,
    Spectrum,
    singular_values,
    spectrum_of_system,
    spectrum_of_taps,
)
from .taps import taps_of

_SMALLEST_SHARE = 1e-10


def least_cost(F: Matrices, horizon: int | None) -> float:
    """Bound the cost of every time-invariant factorization from below; 0 if no bound is known.

    Take any shares of the columns that sum to 1, and S = diag(sqrt(shares)).
    The largest column of G is at least ``||G S||``, and by Cauchy-Schwarz
    ``||H|| ||G S||`` is at least the mean over frequency of the nuclear norm of
    F S. A horizon lowers the cost, so there this is no bound.
    """
    if horizon is not None:
        return _first_order_limit(F, horizon)
    if (taps := taps_of(F)) is not None:
        spectrum = spectrum_of_taps(taps)
    else:
        try:
            spectrum = spectrum_of_system(balanced(F))
        except np.linalg.LinAlgError:
            return 0.0
    norms = singular_values(spectrum.response * np.sqrt(hardest_shares(spectrum))).sum(axis=1)
    return float((1 - TOLERANCE) * spectrum.weights @ norms) ** 2


def hardest_shares(spectrum: Spectrum) -> Array:
    """The shares that make `least_cost` largest, and so attainable.

    There the ideal G has equal norms in all columns that have a share. The
    iteration moves share toward the columns whose norms are too large.
    """
    weights, response = spectrum
    shares = np.full(response.shape[2], 1 / response.shape[2])
    for _ in range(200):
        parts = weights @ _nuclear_norm_by_column(response * np.sqrt(shares))
        energies = parts / (parts.sum() * shares)
        if not energies.max() > 1 + 1e-4:
            break
        shares = np.maximum(shares * energies**2, _SMALLEST_SHARE)
        shares /= shares.sum()
    return shares


def _first_order_limit(sys: Matrices, horizon: int) -> float:
    """The least cost over a horizon of d / (1 - a / z), with |a| <= 1.

    The filter may be delayed by a step. For any other filter, return 0.
    The power series of the square root has decreasing coefficients, so its
    partial sums have no zeros in the disk, and that makes them the best
    factors (Landau, 1913).
    """
    if any(matrix.shape != (1, 1) for matrix in sys):
        return 0.0
    pole, b, c, gain = (matrix.item() for matrix in sys)
    if gain == 0:
        gain, horizon = b * c, horizon - 1
    elif abs(b * c - pole * gain) > 1e-15 * abs(gain):
        return 0.0
    if abs(pole) > 1 or horizon == 0:
        return 0.0
    summed = min(horizon, 10**6)
    root = np.cumprod(pole * (1 - 0.5 / np.arange(1, summed)))
    # By Wallis's product, the square of coefficient k is at least pole^(2k) / (pi (k + 1/2)).
    rest = pole ** (2 * horizon) * np.log((horizon + 0.5) / (summed + 0.5)) / np.pi
    return float(gain * (1 + root @ root + rest)) ** 2


def _nuclear_norm_by_column(response: ComplexArray) -> Array:
    """The diagonal of (F* F)^(1/2) at each frequency."""
    if min(response.shape[1:]) == 1:
        power = np.sum(np.abs(response) ** 2, axis=1)
        return power / np.maximum(singular_values(response), np.finfo(float).tiny)
    _, values, right = np.linalg.svd(response, full_matrices=False)
    return np.einsum("fk,fkj->fj", values, np.abs(right) ** 2)
