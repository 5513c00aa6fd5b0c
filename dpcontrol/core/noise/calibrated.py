"""Noise for a budget, added to values whose sensitivity is known."""

import numpy as np

from ..balls import product_above
from ..budget import Budget
from ..checks import Array
from .bits import RandomBits
from .laws import law_of
from .sampler import add_noise, noise_scales

SIGMA_RANGE = (1e-100, 1e100)
_LARGEST_VALUE = 1e150  # Divided by the finest grid, it is still far from overflow.


def calibrated_sigma(sensitivity: float, budget: Budget) -> float:
    """The noise's standard deviation. The sensitivity is in l1 for a pure budget, else in l2."""
    sigma = product_above(sensitivity, budget.noise_multiplier)
    low, high = SIGMA_RANGE
    if not low <= sigma <= high:
        raise ValueError(
            f"the noise would have sigma = {sigma:.3g}, outside {low:g} to {high:g}; "
            "rescale the units of the signal and its bound"
        )
    return sigma


def add_calibrated(
    values: Array, *, l2: float, l1: float, budget: Budget, bits: RandomBits
) -> Array:
    """Add exact noise to an array that changes by at most `l2` and `l1` in those norms.

    The noise is Laplace for a pure budget, and otherwise Gaussian.
    """
    sigma = calibrated_sigma(l1 if budget.pure else l2, budget)
    if not (np.abs(values) <= _LARGEST_VALUE).all():
        raise ValueError(f"value exceeds {_LARGEST_VALUE:g}; rescale its units")
    pairs = np.zeros((2, 1, values.size))
    pairs[0, 0] = values.ravel()
    noisy = add_noise(pairs, noise_scales(np.array([sigma])), bits, law_of(budget))
    return noisy.reshape(values.shape)
