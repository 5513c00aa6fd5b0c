"""The frequency response of a stable filter, sampled for integration."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.systems import Matrices
from ...linear.algebra import frequency_response

ComplexArray = NDArray[Any]
Sampler = Callable[[Array], ComplexArray]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_MOST_HALVINGS = 12
TOLERANCE = 1e-5  # relative, on the mean of the nuclear norm


class Spectrum(NamedTuple):
    """Samples such that ``weights @ f(response)`` is f's mean over frequency."""

    weights: Array
    response: ComplexArray  # (frequency, output, input)


def singular_values(response: ComplexArray) -> Array:
    """The singular values at each frequency."""
    if min(response.shape[1:]) == 1:
        return np.linalg.norm(response, axis=(1, 2))[:, None]
    return np.linalg.svd(response, compute_uv=False)


def spectrum_of_system(sys: Matrices) -> Spectrum:
    """Sample a stable system, densely near its lightly damped poles."""
    edges = [np.linspace(0, np.pi, 17 + min(len(sys.A), 64))]
    for pole in np.linalg.eigvals(sys.A):
        offsets = (1 - abs(pole)) * 3.0 ** np.arange(30)
        offsets = offsets[offsets < 0.1]
        edges += [abs(np.angle(pole)) + offsets, abs(np.angle(pole)) - offsets]
    within = np.unique(np.clip(np.concatenate(edges), 0, np.pi))
    return _refine(partial(frequency_response, sys), within)


def spectrum_of_taps(taps: Array) -> Spectrum:
    """Sample the filter with the impulse response `taps` (time, output, input)."""

    def response(angles: Array) -> ComplexArray:
        values = np.polynomial.polynomial.polyval(np.exp(-1j * angles), taps)
        return np.moveaxis(values, -1, 0)

    return _refine(response, np.linspace(0, np.pi, 17 + len(taps)))


def _refine(response: Sampler, edges: Array) -> Spectrum:
    """Halve Gauss-Legendre panels until the nuclear norm's integral settles.

    The norm has a kink at each zero on the unit circle, which is what needs it.
    """

    def sample(start: Array, width: Array) -> tuple[Array, ComplexArray, Array]:
        weights = width[:, None] * _WEIGHTS / (2 * np.pi)
        values = response((start[:, None] + width[:, None] * (_NODES + 1) / 2).ravel())
        norms = singular_values(values).sum(axis=1).reshape(weights.shape)
        by_panel = values.reshape(*weights.shape, *values.shape[1:])
        return weights, by_panel, np.sum(weights * norms, axis=1)

    start, width = edges[:-1], np.diff(edges)
    coarse = sample(start, width)[2]
    allowed = 0.1 * TOLERANCE * coarse.sum() / len(start)
    kept_weights, kept_values = [], []
    for halvings_left in reversed(range(_MOST_HALVINGS)):
        start, width = np.concatenate([start, start + width / 2]), np.tile(width / 2, 2)
        weights, values, fine = sample(start, width)
        change = np.abs(fine.reshape(2, -1).sum(axis=0) - coarse)
        rough = np.tile(change > allowed, 2) & (halvings_left > 0)
        kept_weights.append(weights[~rough].ravel())
        kept_values.append(values[~rough].reshape(-1, *values.shape[2:]))
        if not rough.any():
            break
        start, width, coarse = start[rough], width[rough], fine[rough]
    return Spectrum(np.concatenate(kept_weights), np.concatenate(kept_values))
