"""The noise of many devices, imitated in one place."""

import math

import numpy as np
from scipy.special import gammaincinv, ndtri

from ..checks import Array
from .bits import RandomBits
from .laws import LAPLACE
from .sampler import add_noise, noise_scales


def add_laplace_sums(values: Array, sigma: float, draws: Array, bits: RandomBits) -> Array:
    """Add to each row of (pair, width, time) `values` the sum of that many Laplace noises.

    Such a sum is not Laplace noise. One draw is added exactly, and that alone gives the guarantee.
    The others do not depend on the data, so adding them is post-processing, and floats will do.
    """
    _, width, steps = values.shape
    first, second, third = bits.deal(3, width * steps)
    noisy = add_noise(values, noise_scales(np.full(width, sigma)), first, LAPLACE)
    # Laplace noise is normal with an exponential variance, and n of those add up to a gamma one.
    others = draws - 1
    variance = gammaincinv(np.maximum(others, 1), _uniform(second, (steps, width))) * (others > 0)
    return noisy + (sigma * np.sqrt(variance) * ndtri(_uniform(third, (steps, width)))).T


def _uniform(bits: RandomBits, shape: tuple[int, int]) -> Array:
    """Numbers strictly between 0 and 1."""
    return ((bits.words(math.prod(shape)) >> np.uint64(12)).reshape(shape) + 0.5) * 2.0**-52
