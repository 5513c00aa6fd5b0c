"""Composing releases, in exact fractions.

Within a budget that has a delta, a release costs its mu squared. Within a pure one it costs its
epsilon. Either way costs add, even if each release is chosen after seeing those before it.
"""

import math
from fractions import Fraction

from flint import arb

from .balls import above, precision
from .budget import EPSILON_RANGE, SMALLEST_DELTA, Budget
from .calibration import laplace
from .calibration.gaussian import delta_at, epsilon_at

_MARGIN = 1e-10  # Keeps a part within its cost after its noise is rounded up.


def release_mu(sensitivity: float, sigma: float, budget: Budget) -> float:
    """The Gaussian-privacy mu of noise that was calibrated to `budget`, rounded up."""
    if budget.pure:
        return laplace.mu_of(budget.epsilon)
    with precision():
        return above(arb(sensitivity) / sigma)


def cost_of(budget: Budget) -> Fraction:
    """The mu squared of noise that is calibrated to `budget`."""
    if budget.pure:
        return Fraction(laplace.mu_of(budget.epsilon)) ** 2
    return Fraction(budget.noise_multiplier) ** -2


def mu_of(cost: Fraction) -> float:
    with precision():
        return above((arb(cost.numerator) / cost.denominator).sqrt())


def budget_within(cost: Fraction, whole: Budget) -> Budget | None:
    """The part of `whole` that `cost` pays for, or None if that is next to nothing."""
    return _pure_within(cost) if whole.pure else _gaussian_within(cost, whole.delta)


def _gaussian_within(cost: Fraction, delta: float) -> Budget | None:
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


def pure_limit(budget: Budget) -> Fraction:
    """What epsilons may add up to. Each release has more slack in its noise than this takes."""
    return Fraction(budget.epsilon) * (1 + Fraction(laplace.SLACK) / 4)


def _pure_within(epsilon: Fraction) -> Budget | None:
    """The largest pure budget of at most `epsilon`, or None if that is next to nothing."""
    below = float(epsilon) if float(epsilon) <= epsilon else math.nextafter(float(epsilon), 0)
    return Budget(below, 0) if below >= EPSILON_RANGE[0] else None


def float_above(number: Fraction) -> float:
    return float(number) if float(number) >= number else math.nextafter(float(number), math.inf)
