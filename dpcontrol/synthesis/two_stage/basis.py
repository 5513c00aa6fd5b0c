"""A small orthonormal basis for the impulse responses of many similar filters.

The responses are ``A^k b`` for ``k = 0, 1, ...``, where ``A A' + b b' = I`` (Takenaka and
Malmquist). What such a basis misses of a response, it still misses after any stable filter. So the
coefficients of a product of filters follow exactly from those of its factors.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.systems import Matrices

# Slower poles would spend the basis on tails that hold next to no energy.
_SLOWEST = 1 - 1e-6
# Sums over time stop where the basis has decayed to this, which is below rounding.
_DECAYED = 1e-17
# The basis is complete once it misses no more than this of the response of any candidate pole.
_MISSED = 1e-2
# One pole counts as leaving at least this of any response, so that its neighbourhood gets more.
_LEAST_LEFT = 0.1


class Basis:
    """From `least` to about `most` functions, whose poles are spread over stable `candidates`."""

    def __init__(self, candidates: NDArray[np.complex128], least: int, most: int) -> None:
        poles, self.is_complete = _spread(candidates, least, most)
        A, self._b = _cascade(poles)
        self.size = len(A)
        self._squares = [A]
        while np.abs(A := A @ A).max() > _DECAYED:
            self._squares.append(A)
        # Entry t is the matrix that filters a response by basis function t.
        self._products = self._b[:, None, None] * np.eye(self.size)
        for power in self._squares:
            self._products += np.tensordot(power, self._products, axes=1) @ power

    def coefficients(self, system: Matrices) -> Array:
        """Those of a stable system's impulse response, as (size, outputs, inputs)."""
        A, B, C, D = system
        later = (self._squares[0] @ self._b)[:, None, None] * C
        for power in self._squares:
            later, A = later + np.tensordot(power, later, axes=1) @ A, A @ A
        return self._b[:, None, None] * D + later @ B

    def times(self, system: Matrices) -> Array:
        """The matrix from the coefficients of a row of filters X to those of ``X system``."""
        blocks = np.tensordot(self._products, self.coefficients(system), axes=(0, 0))
        return blocks.transpose(0, 3, 1, 2).reshape(self.size * system.D.shape[1], -1)


def _spread(
    candidates: NDArray[np.complex128], least: int, most: int
) -> tuple[list[complex], bool]:
    """Pick, each time, the pole whose response the basis so far represents worst.

    A complex pole stands for its conjugate too. Also returns whether the basis is complete.
    """
    targets = candidates * _SLOWEST / np.maximum(np.abs(candidates), _SLOWEST)
    missed, poles, pole, size = np.ones(len(targets)), [], 0j, 0
    while size < least or (size < most and missed.max() > _MISSED):
        poles.append(pole)
        for each in {pole, pole.conjugate()}:
            # The share of a response that is missed is the gain of the all-pass filter at its pole.
            left = np.abs((targets - each) / (1 - each.conjugate() * targets))
            missed, size = missed * np.maximum(left, _LEAST_LEFT), size + 1
        pole = complex(targets[np.argmax(missed)])
    return poles, bool(missed.max() <= _MISSED)


def _cascade(poles: list[complex]) -> tuple[Array, Array]:
    """A and b of lattice all-pass sections in series, one for each real pole or conjugate pair."""
    A, b, c, d = np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    for pole in poles:
        if pole.imag:
            square = abs(pole) ** 2
            section = _reflection(square, 1, 3) @ _reflection(2 * pole.real / (1 + square), 0, 3)
            section[1] *= -1
        else:
            section = _reflection(pole.real, 0, 2)
        own, into = section[:-1, :-1], section[:-1, -1]
        out, direct = section[-1, :-1], section[-1, -1]
        A = np.block([[A, np.zeros((len(A), len(own)))], [np.outer(into, c), own]])
        b, c, d = np.append(b, into * d), np.append(direct * c, out), direct * d
    return A, b


def _reflection(cosine: float, first: int, size: int) -> Array:
    matrix, sine = np.eye(size), math.sqrt(1 - cosine**2)
    matrix[first : first + 2, first : first + 2] = [[cosine, sine], [sine, -cosine]]
    return matrix
