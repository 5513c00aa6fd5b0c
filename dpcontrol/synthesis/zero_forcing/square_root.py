"""Low-order systems V with V V* close to (F F*)^(1/2) at every frequency.

The square root is approximated by ``c_0 + sum_k c_k x / (x + b_k)``, which
converges exponentially in the number of terms. At x = F F* each term is N N*
for a normalized coprime factor N of F, so Riccati equations give V with no
frequency grid to resolve, whatever the delays, zeros and time constants of F.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.optimize

from ...core.checks import Array
from ...core.systems import Matrices, static
from ...linear.algebra import summed
from ...linear.balancing import balanced
from ...linear.kalman import steady_kalman
from ...linear.models import Model
from .realization import quotient, reductions, scaled, transposed
from .spectrum import Spectrum, singular_values

_TERMS = (1, 2, 3, 4, 6, 8, 11, 16)
_MOST_STATES = 200
_CLOSE_ENOUGH = 2e-5  # relative excess cost
_SMALLEST_GAIN = 1e-7  # relative to the mean; resolving less costs conditioning


def square_roots(sys: Matrices, spectrum: Spectrum) -> Iterator[Matrices]:
    """Minimum-phase V of many orders, each up to a scalar factor.

    `spectrum` samples `sys`, or its transpose.
    """
    gains, weights = _gain_histogram(spectrum, len(sys.D))
    mean = weights @ gains
    sys = balanced(scaled(sys, 1 / mean), negligible=1e-4)
    most_terms = max(_MOST_STATES // max(len(sys.A), 1), 1)
    for terms in sorted({min(terms, most_terms) for terms in _TERMS}):
        floor, heights, corners, excess = _fit_square_root(gains / mean, weights, terms)
        # One ill-conditioned fit says nothing about the next.
        with contextlib.suppress(ValueError):
            parts = [static(np.sqrt(floor) * np.eye(len(sys.D)))]
            for height, corner in zip(heights, corners, strict=True):
                parts.append(scaled(_coprime_numerator(sys, corner), np.sqrt(height)))
            yield from reductions(_outer_factor(summed(parts)))
        if excess < _CLOSE_ENOUGH:
            return


def _gain_histogram(spectrum: Spectrum, size: int) -> tuple[Array, Array]:
    """The distribution of `size` singular values a frequency, in 5% bins."""
    gains = singular_values(spectrum.response)
    gains = np.pad(gains, [(0, 0), (0, size - gains.shape[1])]).ravel()
    weights = np.repeat(spectrum.weights / size, size)
    gains = np.maximum(gains, _SMALLEST_GAIN * (weights @ gains))
    _, bins = np.unique(np.round(20 * np.log(gains)), return_inverse=True)
    mass = np.bincount(bins, weights)
    return np.bincount(bins, weights * gains) / mass, mass


def _fit_square_root(gains: Array, weights: Array, terms: int) -> tuple[float, Array, Array, float]:
    """C_0, the c_k, the b_k and the excess cost, for gains of mean 1.

    With r the fit at x = gain^2, the cost is mean(r) mean(x / r).
    """
    x = gains[:, None] ** 2

    def log_cost(logs: Array) -> tuple[float, Array]:
        floor, heights, corners = np.split(np.exp(logs), [1, 1 + terms])
        parts = heights * x / (x + corners)
        fit = floor + parts.sum(axis=1)
        slopes = np.hstack([np.full_like(x, floor[0]), parts, -parts * corners / (x + corners)])
        first, second = weights @ fit, weights @ (gains**2 / fit)
        gradient = (weights * (1 / first - (gains / fit) ** 2 / second)) @ slopes
        return np.log(first * second), gradient

    # Start from the midpoint rule for sqrt(x) = (2 / pi) int x / (x + t^2) dt,
    # over the gains that carry the cost.
    carried = np.cumsum(weights * gains)
    low, high = np.log(gains[np.searchsorted(carried, [0.1 / terms**3, 1 - 0.1 / terms**3])])
    edges, step = np.linspace(low - 0.5, high + 0.5, terms + 1, retstep=True)
    middles = edges[:-1] + step / 2
    start = np.concatenate([edges[:1], middles + np.log(step), 2 * middles])
    lowest, highest = np.log(_SMALLEST_GAIN) / 2, np.log(gains[-1]) + 3
    result = scipy.optimize.minimize(
        log_cost,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(lowest, highest)] * (1 + terms) + [(2 * lowest, 2 * highest)] * terms,
        options={"ftol": 1e-10, "gtol": 1e-8, "maxiter": 200},
    )
    floor, heights, corners = np.split(np.exp(result.x), [1, 1 + terms])
    return floor[0], heights, corners, result.fun


def _coprime_numerator(sys: Matrices, corner: float) -> Matrices:
    """N with N N* = F F* (F F* + corner I)^-1."""
    scale = corner**-0.25
    sys = Matrices(sys.A, scale * sys.B, scale * sys.C, scale**2 * sys.D)
    padded = summed([transposed(sys), static(np.eye(sys.D.shape[1]))])
    return quotient(sys, transposed(_outer_factor(padded)))


def _outer_factor(sys: Matrices) -> Matrices:
    """The square minimum-phase V with V V* = M M*, for M = `sys`."""
    A, B, C, D = sys
    if not A.size:
        return static(np.linalg.cholesky(D @ D.T))
    kalman = steady_kalman(Model(A, B, C, D, C))
    root = np.linalg.cholesky(kalman.innovation)
    return Matrices(A, kalman.gain @ root, C, root)
