"""How far to move from each noisy value towards its prediction.

The noise is known and the prediction does not depend on it. So whatever their difference holds
beyond the noise is the prediction's error, and it can be measured without the truth. Where that
error is large the noisy value is left as it is, however sure the models were.
"""

import numpy as np

from ...core.checks import Array
from .series import Observations, Prediction, backward, compiled

# By how much the prediction's variance may exceed what the bank says, in units of the noise's.
# The least is not 0, because a little white signal cannot be told from the noise.
SIZES = np.array([0.01, 0.1, 0.3, 0.8, 2, 5, 15, 60, 400])


def start(rows: int) -> Array:
    """The chances of each size if the series is steady, if it is restless, and of a spike.

    They are kept apart for usual steps and for quiet ones.
    """
    memory = np.zeros((rows, 2, 3, len(SIZES) + 1))
    memory[..., :2, :] = 0.25 / len(SIZES)
    memory[..., :2, 0] = 0.25
    memory[..., 2, 4:] = 1e-3
    return memory


def run(
    memory: Array, seen: Observations, prediction: Prediction, heavy_tails: bool
) -> tuple[Array, Array]:
    """The mean and the variance of the noise in each value. Updates `memory`."""
    results, errors = np.empty((2, *seen.values.shape)), seen.values - prediction.mean
    compiled().weigh(
        SIZES, heavy_tails, errors, prediction.variance, seen.noise, seen.unit, memory, results
    )
    return results[0], results[1]


def both_ways(seen: Observations, prediction: Prediction, heavy_tails: bool) -> tuple[Array, Array]:
    """As `run`, judging each prediction by those after it too."""
    rows = len(seen.values)
    mean, variance = run(start(rows), seen, prediction, heavy_tails)
    back = run(start(rows), seen.reversed(), prediction.reversed(), heavy_tails)
    other, spread = map(backward, back)
    return (mean + other) / 2, (variance + spread) / 2 + (mean - other) ** 2 / 4


def usual_excess(memory: Array) -> Array:
    """The size that predictions have lately missed by, as (rows, 1), from its mean deviation."""
    chances = memory[:, 0, :2].sum(axis=1)
    return (chances @ np.sqrt(np.append(SIZES, SIZES[-1])))[:, None] ** 2
