"""Running statistics of each row, which go on from `latest` and update it."""

from numba import types

from ....core.checks import Array
from ....core.compiler.jit import floats, kernel

_ROWS = floats(2, readonly=True)


@kernel(_ROWS, _ROWS, floats(1), floats(2))
def running_mean(values: Array, rates: Array, latest: Array, means: Array) -> None:
    for row in range(len(values)):
        for t in range(values.shape[1]):
            latest[row] += rates[row, t] * (values[row, t] - latest[row])
            means[row, t] = latest[row]


@kernel(_ROWS, types.float64, floats(1), floats(2))
def running_low(values: Array, decay: float, latest: Array, lows: Array) -> None:
    for row in range(len(values)):
        for t in range(values.shape[1]):
            latest[row] = lows[row, t] = min(decay * latest[row], values[row, t])
