"""What every way of factoring returns."""

from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.errors import DesignError
from ...core.gains.bounds import response_of
from ...core.gains.events import Events, events_gain
from ...core.systems import Matrices
from ...linear.algebra import series
from .realization import column_energies, inverted


class Factorization(NamedTuple):
    """``postfilter * prefilter = F``. The worst change moves the prefilter's output by `gain`.

    `cost` is the square of that, times the energy of the postfilter.
    """

    prefilter: Matrices
    postfilter: Matrices
    gain: float
    cost: float


def priced(G: Matrices, H: Matrices, before: Array, after: Array) -> Factorization:
    """The factorization whose G has the column energies `before`, and whose H has `after`."""
    return Factorization(G, H, float(np.sqrt(before.max())), float(before.max() * after.sum()))


def given_prefilter(G: Matrices, F: Matrices, horizon: int | None) -> Factorization:
    """Complete a square G with H = F G^-1."""
    H = series(inverted(G), F)
    return priced(G, H, column_energies(G, horizon), column_energies(H, horizon))


def given_postfilter(H: Matrices, F: Matrices, horizon: int | None) -> Factorization:
    """Complete a square H with G = H^-1 F."""
    G = series(F, inverted(H))
    return priced(G, H, column_energies(G, horizon), column_energies(H, horizon))


def for_events(each: Factorization, events: Events, horizon: int | None) -> Factorization:
    """The same filters, priced for several events in place of one."""
    G, every_input = each.prefilter, np.eye(each.prefilter.D.shape[1])
    try:
        gain = events_gain(G, every_input, horizon, events, response_of(G, every_input, horizon))
    except DesignError:  # It is too large to certify.
        gain = np.inf
    return each._replace(gain=gain, cost=each.cost * np.square(gain / each.gain))


def decays(horizon: int | None) -> list[float]:
    """The damping factors worth trying."""
    return [1.0] if horizon is None else [np.exp(-rate / horizon) for rate in (0.25, 1, 2)]
