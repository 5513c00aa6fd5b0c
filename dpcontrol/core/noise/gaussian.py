"""Gaussian noise, added and rounded to a public grid exactly.

Each result is ``round((value + sigma * Z) / grid) * grid`` for a real, exactly normal Z. Rounding
is post-processing, so the proof for real numbers applies unchanged, with nothing charged for tails
or low bits. Z is the normal quantile of an endless string of random bits. The first 64 nearly
always settle the grid cell in floats; otherwise more are drawn and ball arithmetic settles it.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb
from numpy.typing import ArrayLike
from scipy.special import ndtri

from ..balls import above, precision
from ..budget import Budget, checked_budget
from ..checks import Array, finite_array, is_exact, positive, unrounded
from ..compiler import kernels
from .bits import RandomBits, Seed

SIGMA_RANGE = (1e-100, 1e100)
GRID_BITS = 24
# Over 20 times the worst error of `ndtri` and of the arithmetic after it.
QUANTILE_ERROR = 2.0**-42
_BLOCK = 2**14


def noise_scales(sigmas: Array) -> Array:
    """For each sigma, its grid step (a power of two near sigma / 2^24) and sigma in such steps."""
    grids = np.ldexp(1.0, np.frexp(sigmas)[1] - 1 - GRID_BITS)
    return np.column_stack([grids, sigmas / grids])


def calibrated_sigma(sensitivity: float, budget: Budget) -> float:
    with precision():
        sigma = above(arb(sensitivity) * budget.noise_multiplier)
    low, high = SIGMA_RANGE
    if not low <= sigma <= high:
        raise ValueError(
            f"the noise would have sigma = {sigma:.3g}, outside {low:g} to {high:g}; "
            "rescale the units of the signal and its bound"
        )
    return sigma


def add_noise(values: Array, scales: Array, bits: RandomBits) -> Array:
    """Noisy (width, time) values from exact (pair, width, time) ones.

    The low half of a pair must be below 2^51 grid steps.
    """
    _, width, steps = values.shape
    noisy = np.empty((width, steps))
    length = max(_BLOCK // width, 1)
    for first in range(0, steps, length):
        words = bits.words(min(length, steps - first) * width)
        # The lowest bit is the sign. The others start the probability of the tail, in [0, 1/2).
        quantiles = ndtri(words * 2.0**-65)
        if kernels("core.noise").round_noisy(
            values, first, words, quantiles, scales, QUANTILE_ERROR, noisy
        ):
            for row, step in np.argwhere(np.isnan(noisy[:, first : first + length])):
                word = int(words[step * width + row])
                noisy[row, first + step] = _settle(
                    values[:, row, first + step], word, scales[row], bits
                )
    return noisy


def _settle(pair: Array, word: int, scale: Array, bits: RandomBits) -> float:
    """Find one sample's grid cell exactly, drawing bits until it is certain."""
    grid, sigma = scale.tolist()
    value = (Fraction(pair[0]) + Fraction(pair[1])) / Fraction(grid)
    whole = math.floor(value)
    rest = value - whole + Fraction(1, 2)
    sign, tail, length = -1 if word & 1 else 1, word >> 1, 64
    while True:
        with precision(length + 64):
            # The tail probability is between tail and tail + 1, in units of 2^-length.
            cells = [
                (
                    arb(rest.numerator) / rest.denominator
                    + sign * sigma * arb(2).sqrt() * (arb(end) / 2 ** (length - 1)).erfcinv()
                )
                .floor()
                .unique_fmpz()
                for end in (tail, tail + 1)
                if end > 0
            ]
        if len(cells) == 2 and cells[0] is not None and cells[0] == cells[1]:
            return float(whole + int(cells[0])) * grid
        tail, length = tail << 64 | bits.continuation(tail + length), length + 64


def gaussian_mechanism(
    value: ArrayLike, sensitivity: float, budget: Budget, *, rng: Seed = None
) -> Any:
    """Release a number or an array with Gaussian noise (Le Ny and Pappas, Theorem 2).

    Parameters
    ----------
    value : array_like
        The exact answer to a query.
    sensitivity : float
        The most that `value`, as you computed it, can change in the l2 norm between adjacent
        data. It is taken on trust.
    budget : Budget
        The guarantee for this one release.
    rng : int or numpy.random.Generator, optional
        Makes the noise repeatable, and so not private. By default it is cryptographically secure.

    Returns
    -------
    float or ndarray
        Of the shape of `value`, on a grid of about ``sigma / 2**24``.

    Examples
    --------
    >>> dpc.gaussian_mechanism([120, 75], sensitivity=1, budget=dpc.Budget(1, 1e-5)).shape
    (2,)
    """
    sigma = calibrated_sigma(positive("sensitivity", sensitivity), checked_budget(budget))
    exact = finite_array("value", value)
    if not is_exact(unrounded(value), exact):
        raise ValueError("value does not fit double precision exactly; convert it first")
    if not (np.abs(exact) <= 1e150).all():
        raise ValueError("value exceeds 1e150; rescale its units")
    pairs = np.array([[exact.ravel()], [np.zeros(exact.size)]])
    noisy = add_noise(pairs, noise_scales(np.array([sigma])), RandomBits.from_argument(rng))
    return noisy.reshape(exact.shape) if exact.ndim else float(noisy[0, 0])
