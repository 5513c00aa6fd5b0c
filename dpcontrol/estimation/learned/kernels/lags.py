"""Recursive least squares of a prediction's error on the values around it."""

import math

import numpy as np
from numba import types

from ....core.checks import Array
from ....core.compiler.jit import floats, integers, kernel

PRIOR = 0.001  # The variance of a coefficient at first. More learns sooner, and fits noise.
FORGET = 1e-4  # The rate per step at which the coefficients return to that prior.
OUTLIER = 6.0  # The squared error, in variances, beyond which a step counts for less.
SMALLEST_SAMPLE = 30.0  # No step, however far out, counts for more than one of so many.
EXPLAINED_RATE = 0.01  # How fast the share of the error that the lags explain is updated.

_ROWS = floats(2, readonly=True)


@kernel(integers(1), types.int64, floats(3, readonly=True), _ROWS, floats(3), floats(3))
def regress(
    edges: Array, sides: int, around: Array, noises: Array, memories: Array, predictions: Array
) -> None:
    """Improve `predictions` (means, variances) in place.

    `around` has the values and the trust in them, from ``edges[-1]`` steps before the first. Each
    regressor spans the lags between two `edges`, and the leads too if `sides` is 2. A row's memory
    has how far the coefficients' covariance is below the prior's, and then the coefficients and
    the explained share.
    """
    count, reach = len(edges) - 1, edges[-1]
    regressors, cross = np.empty(count), np.empty(count)
    for row in range(len(noises)):
        memory = memories[row]
        for t in range(noises.shape[1]):
            if noises[row, t] == math.inf:
                continue
            mean, variance = predictions[0, row, t], predictions[1, row, t]
            for i in range(count):
                total = 0.0
                for lag in range(edges[i] + 1, edges[i + 1] + 1):
                    for side in range(sides):
                        at = reach + t + (2 * side - 1) * lag
                        total += around[1, row, at] * (around[0, row, at] - mean)
                regressors[i] = total / (sides * (edges[i + 1] - edges[i]))
            change = doubt = 0.0
            for i in range(count):
                cross[i] = PRIOR * regressors[i]
                for j in range(count):
                    cross[i] -= memory[i, j] * regressors[j]
                change += memory[i, count] * regressors[i]
                doubt += cross[i] * regressors[i]
            error = around[0, row, reach + t] - mean - change
            expected = variance + noises[row, t]
            predictions[0, row, t] = mean + change
            explained = min(memory[0, -1] * expected, variance / 2)
            predictions[1, row, t] = variance - explained + max(doubt, 0.0)

            total = max(expected + doubt, error * error / OUTLIER, SMALLEST_SAMPLE * abs(doubt))
            gain = max(min(change * (2 * error + change) / total, 3.0), -3.0)
            memory[0, -1] = max(memory[0, -1] + EXPLAINED_RATE * (gain - memory[0, -1]), 0.0)
            for i in range(count):
                memory[i, count] = (1 - FORGET) * (memory[i, count] + cross[i] * error / total)
                for j in range(count):
                    memory[i, j] = (1 - FORGET) ** 2 * (memory[i, j] + cross[i] * cross[j] / total)
