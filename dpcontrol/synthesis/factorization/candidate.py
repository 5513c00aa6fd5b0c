"""What every way of factoring returns."""

from typing import NamedTuple

import numpy as np

from ...core.systems import Matrices
from ...linear.algebra import series
from .realization import inverted, side_by_side


class Factorization(NamedTuple):
    """Systems with ``postfilter * prefilters[i] = F_i``, and their cost."""

    cost: float
    prefilters: list[Matrices]
    postfilter: Matrices


def given_prefilter(cost: float, G: Matrices, filters: list[Matrices]) -> Factorization:
    """Complete a square G = [G_1, G_2, ...] with H = F G^-1."""
    splits = np.cumsum([sys.D.shape[1] for sys in filters])[:-1]
    columns = zip(np.hsplit(G.B, splits), np.hsplit(G.D, splits), strict=True)
    prefilters = [Matrices(G.A, B, G.C, D) for B, D in columns]
    return Factorization(cost, prefilters, series(inverted(G), side_by_side(filters)))


def given_postfilter(cost: float, H: Matrices, filters: list[Matrices]) -> Factorization:
    """Complete a square H with G_i = H^-1 F_i."""
    inverse = inverted(H)
    return Factorization(cost, [series(sys, inverse) for sys in filters], H)


def decays(horizon: int | None) -> list[float]:
    """Return the damping factors worth trying."""
    return [1.0] if horizon is None else [np.exp(-rate / horizon) for rate in (0.25, 1, 2)]
