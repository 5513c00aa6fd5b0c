"""Factorizations by low-order state-space systems."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...core.systems import Matrices
from ...linear.algebra import spectral_radius
from ...linear.balancing import balanced
from .candidate import Factorization, decays, given_postfilter, given_prefilter
from .limits import hardest_shares
from .realization import column_energies, damped, scaled, transposed
from .spectrum import Spectrum, spectrum_of_system
from .square_root import square_roots


def rational_factorizations(F: Matrices, horizon: int | None) -> Iterator[Factorization]:
    """Factorizations of many orders, with a square G or a square H."""
    for decay in decays(horizon):
        # Poles too near the unit circle to resolve leave the plainer candidates.
        with contextlib.suppress(ValueError):
            yield from _damped_by(decay, F, horizon)


def _damped_by(decay: float, F: Matrices, horizon: int | None) -> Iterator[Factorization]:
    # Exponential growth is damped too, but for good: a prefilter must not share it.
    stable = balanced(damped(F, decay / max(1.0, spectral_radius(F.A))))
    spectrum = spectrum_of_system(stable)
    weights = np.sqrt(hardest_shares(spectrum))
    weighted = scaled(stable, weights)
    spectrum = Spectrum(spectrum.weights, spectrum.response * weights)

    outputs, inputs = F.D.shape
    if inputs <= outputs:
        for root in square_roots(transposed(weighted), spectrum):
            G = damped(transposed(root), 1 / decay)
            yield given_prefilter(scaled(G, column_energies(G, horizon) ** -0.5), F, horizon)
    if inputs > 1:
        for root in square_roots(weighted, spectrum):
            yield given_postfilter(damped(root, 1 / decay), F, horizon)
