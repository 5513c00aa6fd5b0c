"""Noise that is added and rounded to a public grid exactly.

Each result is ``round((value + sigma * Z) / grid) * grid`` for a real Z that has exactly the wanted
law. Rounding is post-processing, so the proof for real numbers applies unchanged, with nothing
charged for tails or low bits. Z is the quantile of an endless string of random bits. The first 64
nearly always settle the grid cell in floats; otherwise more are drawn, and balls settle it.
"""

import math
from fractions import Fraction

import numpy as np
from flint import arb

from ..balls import precision
from ..checks import Array
from ..compiler import kernels
from .bits import RandomBits
from .laws import QUANTILE_ERROR, Law

GRID_BITS = 24  # A finer grid adds less rounding noise, but leaves more cells in doubt.
_HALF_A_WORD = np.array(2.0**-65)  # As an array, which NumPy multiplies by sooner.
_BLOCK = 2**14  # Samples drawn at once, few enough to stay in the processor's cache.


def noise_scales(sigmas: Array) -> Array:
    """For each sigma, its grid step (a power of two near sigma / 2^24) and sigma in such steps."""
    grids = np.ldexp(1.0, np.frexp(sigmas)[1] - 1 - GRID_BITS)
    return np.column_stack([grids, sigmas / grids])


def add_noise(values: Array, scales: Array, bits: RandomBits, law: Law) -> Array:
    """Noisy (width, time) values from exact (pair, width, time) ones.

    The low half of a pair must be below 2^51 grid steps.
    """
    _, width, steps = values.shape
    noisy = np.empty((width, steps))
    length = _BLOCK // width or 1
    for first in range(0, steps, length):
        words = bits.words(min(length, steps - first) * width)
        # The lowest bit is the sign. The others start the probability of the tail, in [0, 1/2).
        quantiles = law.quantile(words.astype(float) * _HALF_A_WORD)
        if kernels("core.noise").round_noisy(
            values, first, words, quantiles, scales, QUANTILE_ERROR, noisy
        ):
            for row, step in np.argwhere(np.isnan(noisy[:, first : first + length])):
                word = int(words[step * width + row])
                noisy[row, first + step] = _settle(
                    values[:, row, first + step], word, scales[row], bits, law
                )
    return noisy


def _settle(pair: Array, word: int, scale: Array, bits: RandomBits, law: Law) -> float:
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
                    - sign * sigma * law.exact_quantile(arb(end) / 2**length)
                )
                .floor()
                .unique_fmpz()
                for end in (tail, tail + 1)
                if end > 0
            ]
        if len(cells) == 2 and cells[0] is not None and cells[0] == cells[1]:
            return float(whole + int(cells[0])) * grid
        tail, length = tail << 64 | bits.continuation(tail + length), length + 64
