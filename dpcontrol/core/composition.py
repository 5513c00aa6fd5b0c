"""Composing Gaussian releases. A release costs mu squared, kept as an exact fraction."""

from fractions import Fraction

from flint import arb

from .balls import above, precision
from .budget import EPSILON_RANGE, SMALLEST_DELTA, Budget
from .calibration.gaussian import delta_at, epsilon_at

_MARGIN = 1e-10


def cost_of(budget: Budget) -> Fraction:
    return Fraction(budget.noise_multiplier) ** -2


def mu_of(cost: Fraction) -> float:
    with precision():
        return above((arb(cost.numerator) / cost.denominator).sqrt())


def budget_within(cost: Fraction, delta: float) -> Budget | None:
    """A budget that costs just under `cost`, or None if that is next to nothing.

    It has this `delta`, unless so much noise would meet it at epsilon = 0.
    """
    if cost <= 0:
        return None
    mu = mu_of(cost) * (1 - _MARGIN)
    delta = max(min(delta, delta_at(0.0, sensitivity=mu) / 2), SMALLEST_DELTA)
    epsilon = epsilon_at(delta, mu=mu)
    if epsilon < EPSILON_RANGE[0]:
        return None
    budget = Budget(min(epsilon, EPSILON_RANGE[1]), delta)
    return budget if cost_of(budget) <= cost else None
