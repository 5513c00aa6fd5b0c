"""Running statistics of each row, which go on from `latest` and update it."""

from numba import types

from ....core.checks import Array
from ....core.compiler.jit import floats, kernel

SPIKE = 50.0  # The square of a value, in running means of it, beyond which it counts for less.

_ROWS = floats(2, readonly=True)


@kernel(_ROWS, _ROWS, floats(1), floats(2))
def running_mean(values: Array, rates: Array, latest: Array, means: Array) -> None:
    for row in range(len(values)):
        for t in range(values.shape[1]):
            latest[row] += rates[row, t] * (values[row, t] - latest[row])
            means[row, t] = latest[row]


@kernel(_ROWS, _ROWS, floats(1, readonly=True), floats(1, readonly=True), floats(2), floats(2))
def running_share(
    values: Array, pools: Array, rates: Array, weights: Array, latest: Array, shares: Array
) -> None:
    """The factor from `pools` to `values`, by least squares over the steps before each.

    `latest` has the running means of their product and of the pool's square, the factor, and the
    running mean of the value's square. A spike in either series gets a smaller weight.
    """
    for row in range(len(values)):
        for t in range(values.shape[1]):
            shares[row, t] = latest[2, row]
            value, pool, rate = values[row, t], pools[row, t], rates[t] * weights[t]
            if rate < 1:
                size = max(pool * pool / (latest[1, row] + 1), value * value / (latest[3, row] + 1))
                rate /= max(size / SPIKE, 1.0)
            latest[0, row] += rate * (value * pool - latest[0, row])
            latest[1, row] += rate * (pool * pool - latest[1, row])
            latest[2, row] = latest[0, row] / (latest[1, row] + rates[t])
            latest[3, row] += rate * (value * value - latest[3, row])


@kernel(_ROWS, types.float64, types.int64, floats(2), floats(2))
def running_low(values: Array, decay: float, period: int, latest: Array, lows: Array) -> None:
    """The lowest value, which fades by `decay`, and is dropped if a whole period stays far above.

    `latest` has that value, the lowest of this period, and the steps of this period so far.
    """
    for row in range(len(values)):
        low, recent, steps = latest[0, row], latest[1, row], latest[2, row]
        for t in range(values.shape[1]):
            low = lows[row, t] = min(decay * low, values[row, t])
            recent, steps = min(recent, values[row, t]), steps + 1
            if steps >= period:
                low, recent, steps = max(low, 4 * recent - 1), 0.0, 0.0
        latest[0, row], latest[1, row], latest[2, row] = low, recent, steps
