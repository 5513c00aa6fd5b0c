"""Factorizations by low-order state-space systems."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.systems import Matrices
from ...linear.algebra import series
from .candidate import (
    Factorization,
    decays,
    given_postfilter,
    given_prefilter,
)
from .limits import hardest_shares
from .realization import (
    balanced,
    column_energies,
    damped,
    inverted,
    scaled,
    side_by_side,
    spectral_radius,
    transposed,
)
from .spectrum import Spectrum, spectrum_of_system
from .square_root import square_roots


class _Trial(NamedTuple):
    cost: float
    factor: Matrices
    is_prefilter: bool


def rational_factorizations(filters: list[Matrices], horizon: int | None) -> list[Factorization]:
    """Return the best factorization with a square G, and that with a square H."""
    whole = side_by_side(filters)
    trials: list[_Trial] = []
    for decay in decays(horizon):
        # Poles too near the unit circle to resolve leave the plainer candidates.
        with contextlib.suppress(np.linalg.LinAlgError):
            trials += [t for t in _trials(whole, decay, horizon) if 0 < t.cost < np.inf]
    found = []
    for is_prefilter, complete in [(True, given_prefilter), (False, given_postfilter)]:
        if of_kind := [trial for trial in trials if trial.is_prefilter == is_prefilter]:
            best = _best_value(of_kind, 0 if is_prefilter else max(len(sys.A) for sys in filters))
            found.append(complete(best.cost, best.factor, filters))
    return found


def _best_value(trials: list[_Trial], other_states: int) -> _Trial:
    """Charge for the prefilter's states, which are slow to certify: 0.3% for 50."""

    def price(trial: _Trial) -> float:
        return trial.cost * (1 + 0.003 * ((len(trial.factor.A) + other_states) / 50) ** 2)

    return min(trials, key=price)


def _trials(whole: Matrices, decay: float, horizon: int | None) -> Iterator[_Trial]:
    # Exponential growth is damped too, but for good: a prefilter must not share it.
    damping = decay / max(1.0, spectral_radius(whole.A))
    stable = balanced(damped(whole, damping))
    model = damped(stable, 1 / damping)

    spectrum = spectrum_of_system(stable)
    weights = np.sqrt(hardest_shares(spectrum))
    weighted = scaled(stable, weights)
    spectrum = Spectrum(spectrum.weights, spectrum.response * weights)

    outputs, inputs = whole.D.shape
    if inputs <= outputs:
        for root in square_roots(transposed(weighted), spectrum):
            G = damped(transposed(root), 1 / decay)
            G = scaled(G, column_energies(G, horizon) ** -0.5)
            cost = column_energies(series(inverted(G), model), horizon).sum()
            yield _Trial(cost, G, is_prefilter=True)
    if inputs > 1:
        for root in square_roots(weighted, spectrum):
            H = damped(root, 1 / decay)
            gain = column_energies(series(model, inverted(H)), horizon).max()
            yield _Trial(gain * column_energies(H, horizon).sum(), H, is_prefilter=False)
