"""The mean reading of a number of participants that is itself known only through noise.

The number is learned first. The sum over that number is then a noisy mean whose variance is known
at each step, so steps with many present count for more, and an empty night counts for nothing.
Means are handled in half ranges from the middle, so they lie between -1 and 1.
"""

import math

import numpy as np
from scipy.special import erfcx, exp2

from ...core.checks import Array
from .observations import Observations, running_mean
from .timeline import Timeline

UNIFORM = 1 / 3  # The variance of a mean of which nothing is known but its range.
USUAL_RATE = 0.02  # How fast the usual precision is updated. Slower carries it through a night.
DOUBT = 2.0  # A number within this many standard errors of zero is scarcely believed.


def noisy_means(
    sums: Array, noise: Array, number: Array, variance: Array, timeline: Timeline, usual: Array
) -> Observations:
    """`sums` with `noise`, over a `number` with this `variance`. Updates the `usual` precision."""
    number = np.maximum(number, 1e-3 * noise)
    doubt = DOUBT**2 * variance / (number * number)
    spread = (noise / number) * (noise / number) * (1 + doubt * doubt)
    spread = np.clip(spread, 1e-30, 1e30)
    rates = timeline.averaging(USUAL_RATE) * ~timeline.lost
    unit = 1 / np.maximum(running_mean(1 / spread, rates, usual), 0.1)
    reach = 1 + 40 * np.sqrt(spread)  # Beyond this, the number must be wrong.
    spread[:, timeline.lost] = math.inf
    return Observations(np.clip(sums / number, -reach, reach), spread, unit)


def widened(
    mean: Array, variance: Array, noise: Array, number: Array, number_variance: Array
) -> Array:
    """Add what the filter cannot see: the number's slow error, and the scatter of a few.

    That scatter is hidden only as far as the `noise` on the mean hides it.
    """
    least = np.maximum(number - np.sqrt(number_variance), 1.0)
    square = np.maximum(number * number + number_variance, 1.0)
    absent = np.clip(1 - number, 0, 1)
    few = UNIFORM * absent + np.minimum(UNIFORM * 0.5 / (least * least), noise)
    return variance + np.minimum(mean * mean, 1) * np.minimum(number_variance / square, 0.3) + few


def truncated(mean: Array, variance: Array, low: float, high: float) -> Array:
    """The mean of a normal law cut to [low, high], which tends to the middle as it widens."""
    width = np.sqrt(2 * np.minimum(variance, 1e4 * (high - low) ** 2))
    mean = np.clip(mean, low - 5 * width, high + 5 * width)
    upper = mean > (low + high) / 2
    near = np.maximum(np.where(upper, mean - high, low - mean) / width, -20)
    far = np.maximum(np.where(upper, mean - low, high - mean) / width, near)
    fall = exp2((near * near - far * far) / math.log(2))
    pull = width / math.sqrt(math.pi) * (1 - fall) / (erfcx(near) - fall * erfcx(far))
    return mean + np.where(upper, -pull, pull)
