"""Transfer functions as chains of first- and second-order sections.

A narrow filter's poles crowd together, and rounding its coefficients then moves them far. Found in
high precision and kept two to a section, they stay where they are.
"""

from functools import reduce
from typing import Any

import numpy as np
import scipy.signal
from flint import fmpq_poly
from numpy.typing import NDArray

from ..core.balls import precision
from ..core.checks import Array
from ..core.systems import Matrices, Ratio, static
from .algebra import parallel, series, summed

MOST_ORDER = 64  # Roots get slow to find, and long chains amplify rounding themselves.
_FRAGILE = 1e6  # Rounding a coefficient may change the response by this many roundings.
_ON_THE_EDGE = 1e-10  # A pole this near to instability is taken for an integrator or a tone.
_BESIDE_THE_EDGE = 1e-2  # Such a pole's infinite peak is looked at from this far off.


def is_fragile(ratio: Ratio, discrete: bool) -> bool:
    """Whether doubles cannot hold, or cannot run, the canonical form of `ratio`."""
    coefficients = ratio.denominator.coeffs()
    if not 2 <= len(coefficients) - 1 <= MOST_ORDER or not any(coefficients[:-1]):
        return False
    denominator = np.array(coefficients[::-1], dtype=float)
    poles: Any = np.roots(denominator)
    points = telling_points(poles, discrete)
    terms = np.polyval(np.abs(denominator), np.abs(points))
    return bool((terms > _FRAGILE * np.abs(points[:, None] - poles).prod(axis=1)).any())


def telling_points(poles: NDArray[np.complex128], discrete: bool) -> NDArray[np.complex128]:
    """Frequencies, as values of z or s, at which the response shows each pole."""
    poles = poles[poles.imag >= 0]
    edge: float | Array
    if discrete:
        centres, widths, edge = np.angle(poles), np.abs(1 - np.abs(poles)), 1.0
    else:
        sizes = np.abs(poles)
        slowest = sizes[sizes > 0].min() if sizes.any() else 1.0
        centres, widths, edge = poles.imag, np.abs(poles.real), np.maximum(sizes, slowest)
    widths = np.where(widths > _ON_THE_EDGE * edge, widths, _BESIDE_THE_EDGE * edge)
    # Odd multiples of the width keep clear of other poles and zeros, which lie at round numbers.
    frequencies = np.unique([centres + 0.37 * widths, centres + 2.3 * widths])
    return np.exp(1j * frequencies) if discrete else 1j * frequencies


def roots_of(polynomial: fmpq_poly) -> NDArray[np.complex128]:
    """Every root, as often as it occurs, right to the last digit."""
    with precision():
        found = [complex(root) for root, times in polynomial.complex_roots() for _ in range(times)]
    return np.array(found, dtype=complex)


def in_sections(ratios: list[list[Ratio]], discrete: bool) -> Matrices:
    """A chain for each entry; the states are ordered by input, and then by output."""
    outputs = np.eye(len(ratios))[:, :, None]
    return summed([
        parallel([
            series(_chain(ratio, discrete), static(output))
            for ratio, output in zip(column, outputs, strict=True)
        ])
        for column in zip(*ratios, strict=True)
    ])  # fmt: skip


def _chain(ratio: Ratio, discrete: bool) -> Matrices:
    gain = float(ratio.numerator.leading_coefficient())
    if not gain or not ratio.denominator.degree():
        return static(np.array([[gain]]))
    zeros, poles = map(roots_of, ratio)
    rows = scipy.signal.zpk2sos(zeros, poles, 1, pairing="minimal", analog=not discrete)
    # Each section gets a peak gain near 1, so that all states have the size of the signal.
    points = telling_points(poles, discrete)
    peaks = [
        np.abs(np.polyval(row[:3], points) / np.polyval(row[3:], points)).max() for row in rows
    ]
    scales = 2.0 ** np.round(np.log2(peaks))
    sections = [_section(row[:3] / scale, row[3:]) for row, scale in zip(rows, scales, strict=True)]
    return reduce(series, [*sections, static(np.array([[gain * scales.prod()]]))])


def _section(numerator: Array, denominator: Array) -> Matrices:
    """States about the centre of the poles, which keeps two close poles well conditioned."""
    (b0, b1, b2), (a0, a1, a2) = numerator, denominator
    if not a0:
        return Matrices(*(np.array([[entry]]) for entry in (-a2, 1.0, b2 - b1 * a2, b1)))
    centre = -a1 / 2
    offset = a2 - centre**2  # The denominator is (z - centre)^2 + offset.
    link = np.sqrt(abs(offset)) or 1.0
    at_centre = (b0 * centre + b1) * centre + b2
    return Matrices(
        np.array([[centre, -offset / link], [link, centre]]),
        np.array([[1.0], [0.0]]),
        np.array([[b1 - b0 * a1, (at_centre - b0 * offset) / link]]),
        np.array([[b0]]),
    )
