"""What the bank's models leave out, such as an oscillation, learned from the nearby values."""

import numpy as np

from ...core.checks import Array
from .series import Observations, Prediction, compiled

# One regressor for the lags between each two of these. More cost accuracy on short series.
EDGES = np.array([0, 1, 2, 3, 4, 6, 10, 20], dtype=np.int64)
REACH = int(EDGES[-1])


def start(rows: int) -> dict[str, Array]:
    return {
        "fit": np.zeros((rows, len(EDGES) - 1, len(EDGES) + 1)),
        "past": np.zeros((2, rows, REACH)),
    }


def run(memory: dict[str, Array], seen: Observations, prediction: Prediction) -> Prediction:
    """Improve each prediction by the values before it. Updates `memory`."""
    around = np.concatenate([memory["past"], [seen.values, seen.trust]], axis=2)
    memory["past"][:] = around[..., -REACH:]
    return _regress(memory["fit"], 1, around, seen, prediction)


def both_ways(seen: Observations, prediction: Prediction) -> Prediction:
    """Improve each prediction by the values on both sides of it."""
    fit = start(len(seen.values))["fit"]
    around = np.pad([seen.values, seen.trust], ((0, 0), (0, 0), (REACH, REACH)))
    _regress(fit, 2, around, seen, prediction)  # So that the first steps gain as the last do.
    return _regress(fit, 2, around, seen, prediction)


def _regress(
    fit: Array, sides: int, around: Array, seen: Observations, prediction: Prediction
) -> Prediction:
    results = np.array(prediction[:2])
    compiled().regress(EDGES, sides, around, seen.noise + prediction.white, fit, results)
    return Prediction(results[0], results[1], prediction.white)
