"""Gathering the factorizations that suit a list of filters."""

import numpy as np

from ...core.systems import Matrices, static
from .candidate import (
    Factorization,
    given_postfilter,
    given_prefilter,
)
from .long_fir import fir_factorization
from .rational import rational_factorizations
from .realization import column_energies, triangular
from .taps import joint_taps

_LONG = 48  # taps beyond which a shift register beats a low-order factor
_LONG_MATRIX = 200  # the same where it pays to mix channels, which a scalar cannot


def factorizations(filters: list[Matrices], horizon: int | None) -> list[Factorization]:
    """Return factorizations of finite cost, cheapest first.

    Noise at the input and noise at the output compete with the designed ones.
    """
    taps = joint_taps(filters)
    if taps is None:
        energies = np.concatenate([column_energies(triangular(sys), horizon) for sys in filters])
    else:
        energies = np.sum(taps[:horizon] ** 2, axis=(0, 1))
    outputs, inputs = len(filters[0].D), len(energies)
    found = [
        given_prefilter(energies.sum(), static(np.eye(inputs)), filters),
        given_postfilter(outputs * energies.max(), static(np.eye(outputs)), filters),
    ]
    if 0 < energies.max() < np.inf:
        if taps is not None and len(taps) > _LONG:
            widths = [sys.D.shape[1] for sys in filters]
            found.append(fir_factorization(taps, widths, horizon))
        if taps is None or len(taps) <= (_LONG if min(outputs, inputs) == 1 else _LONG_MATRIX):
            found += rational_factorizations(filters, horizon)
    return sorted((each for each in found if each.cost < np.inf), key=lambda each: each.cost)
