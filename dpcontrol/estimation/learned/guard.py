"""How far to move from each noisy value towards its prediction.

The noise is known and the prediction does not depend on it. So whatever their difference holds
beyond the noise is the prediction's error, and it can be measured without the truth. Where that
error is large the noisy value is left as it is, however sure the models were.
"""

from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from .observations import Denoised, Expectation, Observations, backward, compiled

# By how much the prediction's variance may exceed what the bank says, in units of the noise's.
# The least is not 0, because a little white signal cannot be told from the noise.
SIZES = np.array([0.01, 0.1, 0.3, 0.8, 2, 5, 15, 60, 400])


class Judged(NamedTuple):
    found: Denoised
    density: Array  # That which was predicted for each observation.


def start(rows: int) -> Array:
    """The chances of each size if the series is steady, if it is restless, and of a spike.

    They are kept apart for usual steps and for quiet ones.
    """
    memory = np.zeros((rows, 2, 3, len(SIZES) + 1))
    memory[..., :2, :] = 0.25 / len(SIZES)
    memory[..., :2, 0] = 0.25
    memory[..., 2, 4:] = 1e-3
    return memory


def run(memory: Array, seen: Observations, prediction: Expectation, heavy_tails: bool) -> Judged:
    """The estimate of each value, from it and its prediction. Updates `memory`."""
    results, errors = np.empty((4, *seen.values.shape)), seen.values - prediction.mean
    compiled().weigh(SIZES, heavy_tails, errors, *prediction[1:], *seen[1:], memory, results)
    return Judged(Denoised(results[0], results[1], errors, results[2]), results[3])


def both_ways(
    memory: Array, seen: Observations, prediction: Expectation, heavy_tails: bool
) -> Denoised:
    """As `run`, judging each prediction by those after it too."""
    ahead = run(memory, seen, prediction, heavy_tails)[0]
    back = run(start(len(memory)), seen.reversed(), prediction.reversed(), heavy_tails)[0]
    other, spread = backward(back.correction), backward(back.variance)
    return ahead._replace(
        correction=(ahead.correction + other) / 2,
        variance=(ahead.variance + spread) / 2 + (ahead.correction - other) ** 2 / 4,
    )
