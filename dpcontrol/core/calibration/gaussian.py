"""The exact privacy curve of Gaussian noise (Balle and Wang, 2018), in ball arithmetic."""

import math
from collections.abc import Callable

from flint import arb

from ..balls import above, precision

PRECISION = 256


def delta_at(epsilon: float, *, sensitivity: float, sigma: float = 1.0) -> float:
    """The Gaussian mechanism's exact delta at `epsilon`, rounded up."""
    with precision(PRECISION):
        mu = arb(sensitivity) / sigma
        centre = epsilon / mu
        exact = normal_tail(centre - mu / 2) - arb(epsilon).exp() * normal_tail(centre + mu / 2)
        return min(above(exact), 1.0)


def epsilon_at(delta: float, *, mu: float) -> float:
    """The least epsilon that mu-Gaussian privacy gives at `delta`, rounded up."""
    if mu == 0 or delta_at(0.0, sensitivity=mu) <= delta:
        return 0.0
    return least(lambda epsilon: delta_at(epsilon, sensitivity=mu) <= delta, start=mu)


def normal_tail(point: arb) -> arb:
    """The probability that a standard normal variable exceeds `point`."""
    return (point / arb(2).sqrt()).erfc() / 2


def least(suffices: Callable[[float], bool], start: float) -> float:
    """Bisect to the last bit. The result is a point where `suffices` held, or infinity."""
    low, high = 0.0, start
    while high < math.inf and not suffices(high):
        low, high = high, 2 * high
    while low < (middle := low + (high - low) / 2) < high:
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high
