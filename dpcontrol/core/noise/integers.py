"""Whole-number noise, ``round(sigma * Z)`` modulo 2^64, drawn exactly for a sigma of up to 2^56.

Floats cannot settle such fine cells, so this takes two stages. `add_noise` finds which coarse cell
Z is in. Within that cell the density is almost flat, and rejection finds the place: a uniform
proposal is kept with probability ``density(proposal) / largest density in the cell``.
"""

import itertools
import math

import numpy as np
from flint import arb
from numpy.typing import NDArray

from ..balls import precision
from .bits import RandomBits
from .laws import Law
from .sampler import GRID_BITS, add_noise

Words = NDArray[np.uint64]

_HALF = 32  # One word holds the first bits of a proposal, and below them those of its trial.
_LOW_HALF = 2**_HALF - 1


def integer_noise(sigma: float, width: int, steps: int, bits: RandomBits, law: Law) -> Words:
    """(width, steps) independent samples."""
    shift = max(math.frexp(sigma)[1] - 1 - GRID_BITS, 0)  # A cell holds 2^shift whole numbers.
    spread = math.ldexp(sigma, -shift)  # Sigma, in cells.
    first, second = bits.deal(2, width * steps)
    cells = add_noise(np.zeros((2, 1, steps * width)), np.array([[1.0, spread]]), first, law)[0]
    noise = cells.astype(np.int64).view(np.uint64)
    if shift:
        words = second.words(len(cells))
        places = words >> np.uint64(_HALF)
        # A proposal is rejected if its uniform trial is below 1 - exp(-rise in energy), which is
        # below the rise, and so below (z + 2) / spread. The 3 covers the cell's width and rounding.
        doubt = (np.abs(cells) + 3 * spread) * (2.0**_HALF / spread**2)
        for index in np.flatnonzero(words & np.uint64(_LOW_HALF) < doubt):
            places[index] = _settle(int(cells[index]), int(words[index]), spread, bits, law)
        # The place counts from the cell's lower edge. Its first shift + 1 bits settle the rounding.
        halves = places >> np.uint64(_HALF - 1 - shift)
        from_edge = (halves + np.uint64(1)) >> np.uint64(1)
        noise = (noise << np.uint64(shift)) - np.uint64(2 ** (shift - 1)) + from_edge
    return noise.reshape(steps, width).T


def _settle(cell: int, word: int, spread: float, bits: RandomBits, law: Law) -> int:
    """The first bits of the first proposal that is kept, drawing bits until that is certain."""
    more = map(bits.continuation, itertools.count(word << 64))
    place, trial, length = word >> _HALF, word & _LOW_HALF, _HALF
    while True:
        with precision(length + 64):
            unknown = arb(0.5, 0.5)  # The bits that are not yet drawn.
            z = abs(cell - arb(0.5) + (place + unknown) / 2**length) / spread
            nearest = arb(max(abs(cell) - 0.5, 0)) / spread
            rejection = -(law.energy(nearest) - law.energy(z)).expm1() * 2**length
            if trial + unknown > rejection:
                return place >> (length - _HALF)
            is_rejected = trial + unknown < rejection
        if is_rejected:
            place = trial = length = 0
        word = next(more)
        place, trial = place << _HALF | word >> _HALF, trial << _HALF | word & _LOW_HALF
        length += _HALF
