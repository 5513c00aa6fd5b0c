"""The compiled loop that runs postfilters. It sees only data that is already private."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..core.checks import Array
from ..core.compiler.jit import floats, integers, kernel


@kernel(
    integers(1),
    integers(1),
    floats(1, readonly=True),
    floats(1),
    floats(2, True),
    floats(2),
    types.int64,
)
def run_filter(
    starts: NDArray[np.int64],
    columns: NDArray[np.int64],
    values: Array,
    state: Array,
    inputs: Array,
    outputs: Array,
    first: int,
) -> None:
    """Run [[A, B], [C, D]], given in compressed rows, from step `first` on; updates `state`."""
    states = len(state)
    current, following = np.empty(states + len(inputs)), np.empty(states + len(outputs))
    for row in range(states):
        following[row] = state[row]
    for step in range(first, inputs.shape[1]):
        for row in range(states):
            current[row] = following[row]
        for row in range(len(inputs)):
            current[states + row] = inputs[row, step]
        for row in range(len(following)):
            total = 0.0
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * current[columns[entry]]
            following[row] = total
        for row in range(len(outputs)):
            outputs[row, step] = following[states + row]
    for row in range(states):
        state[row] = following[row]
