"""Forecasts, with errors that are checked against those of earlier forecasts."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...core.checks import Array
from .panel import Panel
from .series import Observations

TRIALS = 40  # Earlier forecasts. More measure the error better, and each costs one forecast.
GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread the trials over the phases of any season.


def forecast(panel: Panel, seen: Observations, steps: int) -> tuple[Array, Array]:
    """The mean and variance of the next `steps` values.

    The models are weighed by their errors one step ahead, so further on they can be too sure.
    Their variance is raised by the factor by which the trials missed at each horizon.
    """
    rows, length = seen.values.shape
    places = 1 - 0.75 * (np.arange(TRIALS) * GOLDEN % 1)
    memory, first = panel.start(), 0
    excess, weights = np.zeros((2, rows, steps))
    for origin in np.unique(np.ceil(length * places).astype(int)).tolist():
        past, future = seen.between(first, origin), seen.between(origin, origin + steps)
        panel.run(memory, first, past)
        first, known = origin, future.values.shape[1]
        mean, variance = panel.forecast(memory, first, past.unseen(known or steps))
        if known:
            weight = (variance / (variance + future.noise)) ** 2
            excess[:, :known] += weight * (
                ((future.values - mean) ** 2 - future.noise) / variance - 1
            )
            weights[:, :known] += weight
    # Few trials reach the far horizons, and those that are left borrow from nearer ones.
    excess, weights = (uniform_filter1d(x, steps // 4 + 1) for x in (excess, weights))
    factor = 1 + np.maximum(excess, 0) / (np.abs(weights) + 1)
    return mean, variance * np.maximum.accumulate(factor, axis=1)
