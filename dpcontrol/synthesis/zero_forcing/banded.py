"""Prefilters that end before a participant's next event can come.

The responses to different events then never overlap, so k events cost sqrt(k) times one.
"""

import numpy as np
import scipy.optimize
import scipy.signal

from ...core.checks import Array
from ...core.systems import Matrices
from ...linear.algebra import series
from .candidate import Factorization
from .realization import column_energies, inverted, on_each_input
from .taps import impulse_response, shift_register

_SETTLED = 16  # The inverse of the prefilter is followed for so many times its length.


def banded_factorization(F: Matrices, length: int, horizon: int | None) -> Factorization:
    """The split ``(F / g) g`` with the least ``|g|^2 |F / g|^2``, for a g of `length` taps."""
    steps = min(_SETTLED * length + 2 * len(F.A) + 500, horizon or np.inf)
    wanted = impulse_response(F, int(steps)).reshape(int(steps), -1)
    # What F has left by then is slow, and so meets the same gain as its last quarter does.
    weights, last = np.ones((len(wanted), 1)), slice(3 * len(wanted) // 4, None)
    whole, energy = column_energies(F, horizon).sum(), np.sum(wanted[last] ** 2)
    if (rest := whole - np.sum(wanted**2)) > 1e-9 * whole and energy > 0:
        weights[last] += rest / energy

    def log_cost(later: Array) -> tuple[float, Array]:
        taps = np.append(1, later)
        response = scipy.signal.lfilter([1], taps, wanted, axis=0)
        before, after = taps @ taps, np.sum(weights * response**2)
        if not after < 1e100 * whole:  # The inverse is far from stable, so send the search back.
            return 1e3, later
        twice = scipy.signal.lfilter([1], taps, response, axis=0)
        lagged = scipy.signal.fftconvolve(weights * response, twice[::-1], axes=0).sum(axis=1)
        slope = later / before - lagged[len(wanted) : len(wanted) + length - 1] / after
        return np.log(before * after / whole), 2 * slope

    options = {"maxiter": 200, "ftol": 1e-8}
    start = np.zeros(length - 1)
    found = scipy.optimize.minimize(log_cost, start, jac=True, method="L-BFGS-B", options=options)
    taps = np.append(1, found.x)
    G = on_each_input(shift_register(taps[:, None, None]), F.D.shape[1])
    gain, cost = float(np.linalg.norm(taps)), float(np.exp(log_cost(found.x)[0]) * whole)
    return Factorization(G, series(inverted(G), F), gain, cost)
