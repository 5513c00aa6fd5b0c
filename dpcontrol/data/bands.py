"""From standard errors to bands that hold the truth 95% of the time."""

import math
from typing import NamedTuple

import numpy as np

from ..core.checks import Array

# Standard errors on each side. The second is for one Laplace noise. A weighted sum of several needs
# between the two, so there it covers up to 96.6%.
GAUSSIAN_WIDTH, LAPLACE_WIDTH = 1.959963984540054, math.log(20) / math.sqrt(2)


class Band(NamedTuple):
    """So many standard errors on each side, cut to the public range from `low` to `high`.

    Each end is a number, or one for each step.
    """

    width: float = GAUSSIAN_WIDTH
    low: float | Array = -math.inf
    high: float | Array = math.inf

    def around(self, values: Array, std: Array) -> tuple[Array, Array]:
        """The lower and the upper end at each step."""
        with np.errstate(over="ignore"):
            lower, upper = values - self.width * std, values + self.width * std
        return np.clip(lower, self.low, self.high), np.clip(upper, self.low, self.high)
