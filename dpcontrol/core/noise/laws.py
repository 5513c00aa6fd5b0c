"""The two laws of noise. Both are symmetric and have unit variance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from flint import arb
from scipy.special import ndtri

from ..budget import Budget
from ..checks import Array

# Over 20 times the worst error of either `quantile` and of the arithmetic after it.
QUANTILE_ERROR = 2.0**-42


class Law(NamedTuple):
    """A law of noise, by its lower half.

    The samplers rely on two slopes: the quantile's is at most ``1 / p`` at probability ``p``, and
    the energy's is at most ``z + 2`` at ``z``.
    """

    quantile: Callable[[Array], Array]  # For probabilities up to 1/2, in floats.
    exact_quantile: Callable[[arb], arb]  # The same, in balls.
    energy: Callable[[arb], arb]  # The density at z >= 0 is proportional to exp(-energy(z)).


def _laplace_quantile(probability: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(2 * probability) / math.sqrt(2)


GAUSSIAN = Law(ndtri, lambda p: -arb(2).sqrt() * (2 * p).erfcinv(), lambda z: z * z / 2)
LAPLACE = Law(
    _laplace_quantile, lambda p: (2 * p).log() / arb(2).sqrt(), lambda z: arb(2).sqrt() * z
)


def law_of(budget: Budget) -> Law:
    return LAPLACE if budget.pure else GAUSSIAN
