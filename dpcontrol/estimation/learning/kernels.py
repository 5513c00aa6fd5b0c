"""A compiled running mean, which rounds alike however the series is split into blocks."""

from ...core.checks import Array
from ...core.compiler.jit import floats, kernel


@kernel(floats(2, readonly=True), floats(2, readonly=True), floats(1), floats(2))
def running_mean(values: Array, rates: Array, latest: Array, means: Array) -> None:
    for row in range(len(values)):
        for t in range(values.shape[1]):
            latest[row] += rates[row, t] * (values[row, t] - latest[row])
            means[row, t] = latest[row]
