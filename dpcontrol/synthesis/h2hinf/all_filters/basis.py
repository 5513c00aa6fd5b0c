"""Orthonormal rational functions with chosen poles, and the frequency grid that suits them.

FIR taps would need as many terms as the filter has steps of memory. Poles placed near the filter's
own need a few dozen at any time scale. A list of poles here holds one of each conjugate pair.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ....core.checks import Array
from ....core.systems import Matrices, static
from ....linear.algebra import series

Complex = NDArray[np.complex128]

NO_POLES: Complex = np.zeros(0, dtype=complex)

# Grid points for each pole: enough to design on, and enough to measure a peak.
COARSE, FINE = 3, 16

_SLOWEST = 1 - 1e-8


class FrequencyGrid(NamedTuple):
    """Angles from 0 to pi, and quadrature weights that sum to 1."""

    angles: Array
    weights: Array


def poles_of(A: Array) -> Complex:
    """The eigenvalues of A on or above the real axis, reflected into the unit disc."""
    poles = np.linalg.eigvals(A).astype(complex)
    poles = poles[poles.imag >= 0]
    return _inside(poles / np.maximum(np.abs(poles), 1) ** 2)


def order_of(poles: Complex) -> int:
    return len(_with_conjugates(poles))


def extended(poles: Complex, seeds: Complex, order: int) -> Complex:
    """`poles`, and about `order` more that help span responses with poles near the `seeds`.

    A basis misses the share ``|B(a)|`` of a response with pole a, where B is its all-pass
    product. The pole that is missed most is added next.
    """
    centres, turns = seeds[:, None], np.exp(1j * np.angle(seeds))[:, None]
    ring = 0.6 * np.exp(2j * np.pi * np.arange(6) / 6) * turns
    around = (centres + ring) / (1 + centres.conj() * ring)
    distances = (1 - np.abs(centres)) * 4.0 ** np.arange(1, 14)
    faster = ((1 - distances) * turns)[distances < 1]
    candidates = _inside(np.concatenate([seeds, around.ravel(), faster]))
    # The seeds matter most, and their neighbours only serve to correct them.
    missed = np.where(np.arange(len(candidates)) < len(seeds), 1, 0.1)
    missed = missed * _all_pass_gain(poles, candidates)
    order += order_of(poles)
    while order_of(poles) < order and len(candidates):
        poles = np.append(poles, candidates[missed.argmax()])
        missed *= _all_pass_gain(poles[-1:], candidates)
    return poles


def resolved_by(grid: FrequencyGrid, poles: Complex) -> Complex:
    """The poles, damped until their peaks span several steps of the grid."""
    angles = np.angle(poles)
    steps = np.interp(angles, grid.angles, np.gradient(grid.angles))
    return _inside(np.minimum(np.abs(poles), np.exp(-3 * steps)) * np.exp(1j * angles))


def smoothed(values: NDArray[Any]) -> NDArray[Any]:
    """Values on a grid, each averaged with its neighbours."""
    return scipy.ndimage.convolve1d(values, np.bartlett(9) / 4, axis=0, mode="mirror")


def orthonormal_basis(poles: Complex) -> Matrices:
    """A system with one input whose outputs are orthonormal: the input itself, then the states."""
    A, B, _, _ = reduce(series, map(_all_pass, poles), static(np.eye(1)))
    outputs = np.eye(len(A) + 1)
    return Matrices(A, B, outputs[:, 1:], outputs[:, :1])


def combination(basis: Matrices, coefficients: Array) -> Matrices:
    """``sum_j coefficients[j] * basis_j``, with a copy of the basis for each input or output."""
    _, outputs, inputs = coefficients.shape
    if outputs < inputs:
        A, B, C, D = combination(basis, coefficients.transpose(0, 2, 1))
        return Matrices(A.T, C.T, B.T, D.T)
    copies = np.eye(inputs)
    C = coefficients[1:].transpose(1, 0, 2).reshape(outputs, -1)
    return Matrices(np.kron(basis.A, copies), np.kron(basis.B, copies), C, coefficients[0])


def gram_matrix(functions: Complex, spectrum: Complex) -> Array:
    """``Re sum_k kron(f_k f_k*, spectrum_k)``, for (angles, functions) and (angles, n, n)."""
    (angles, terms), size = functions.shape, spectrum.shape[1]
    weighted = functions.conj()[:, None, :, None] * spectrum[:, :, None, :]
    total = functions.T @ weighted.reshape(angles, -1)
    return np.ascontiguousarray(total.real).reshape(terms * size, terms * size)


def grid_for(poles: Complex, density: int) -> FrequencyGrid:
    """`density` angles for each pole, at equal steps in the phase of the poles' all-pass product.

    They crowd where a response can change quickly. The quadrature (Clark's) is exact for the
    squared H2 norm of any system with these poles.
    """
    every = np.append(_with_conjugates(poles), 0)[:, None]

    def phase_and_slope(angles: Array) -> tuple[Array, Array]:
        factors = 1 - every * np.exp(-1j * angles)
        slopes = (1 - np.abs(every) ** 2) / (factors.real**2 + factors.imag**2)
        return len(every) * angles + 2 * np.angle(factors).sum(axis=0), slopes.sum(axis=0)

    offsets = np.outer(1 - np.abs(poles), [-64, -16, -4, -1.5, -0.5, 0, 0.5, 1.5, 4, 16, 64])
    near = np.clip(np.angle(poles)[:, None] + offsets, 0, np.pi)
    angles = np.union1d(near, np.linspace(0, np.pi, 17))
    targets = np.linspace(0, len(every) * np.pi, len(every) * density + 1)
    # The phase increases, so interpolation keeps Newton's method within a bracket.
    phases = phase_and_slope(angles)[0]
    after = np.clip(np.searchsorted(phases, targets), 1, len(angles) - 1)
    low, high, angles = angles[after - 1], angles[after], np.interp(targets, phases, angles)
    for _ in range(40):
        phases, slopes = phase_and_slope(angles)
        miss = phases - targets
        if np.abs(miss).max() < 1e-6:
            break
        low, high = np.where(miss < 0, angles, low), np.where(miss > 0, angles, high)
        step = angles - miss / slopes
        angles = np.where((low <= step) & (step <= high), step, (low + high) / 2)
    weights = 1 / (density * slopes)
    weights[[0, -1]] /= 2
    return FrequencyGrid(angles, weights)


def _inside(poles: Complex) -> Complex:
    """The poles moved off the unit circle and above the real axis, or onto it if very near."""
    poles = poles * (_SLOWEST / np.maximum(np.abs(poles), _SLOWEST))
    height = np.abs(poles.imag)
    return poles.real + 1j * np.where(height > 1e-3 * (1 - np.abs(poles)), height, 0)


def _with_conjugates(poles: Complex) -> Complex:
    return np.concatenate([poles, poles[poles.imag != 0].conj()])


def _all_pass_gain(poles: Complex, points: Complex) -> Array:
    every = _with_conjugates(poles)[:, None]
    return np.abs((points - every) / (1 - every.conj() * points)).prod(axis=0)


def _all_pass(pole: complex) -> Matrices:
    """A section with this pole, and its conjugate, whose [[A, B], [C, D]] is orthogonal."""
    size = abs(pole) ** 2
    if not pole.imag:
        rest = math.sqrt(1 - size)
        whole = np.array([[pole.real, rest], [rest, -pole.real]])
    else:
        cosine, sine = 2 * pole.real / (1 + size), abs(1 - pole) * abs(1 + pole) / (1 + size)
        rest = math.sqrt(1 - size**2)
        whole = np.array([
            [cosine, sine, 0],
            [-size * sine, size * cosine, rest],
            [rest * sine, -rest * cosine, size],
        ])  # fmt: skip
    return Matrices(whole[:-1, :-1], whole[:-1, -1:], whole[-1:, :-1], whole[-1:, -1:])
