"""The compiled loops of fixed filters and of the innovation test. They follow the noise."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..core.checks import Array
from ..core.compiler.jit import floats, inline, integers, kernel

_FADED = 1e-8  # Of a response's peak. What is left then changes no digit of a variance.
# The check weighs the model against one with this many times the variance. Larger overlooks
# milder faults; smaller warns of those that hardly matter.
_WRONG_VARIANCE = 9.0
_LOG_WRONG_VARIANCE = float(np.log(_WRONG_VARIANCE))
_FALSE_ALARMS = 5e-4  # For one release, however long.
_LEAST_THRESHOLD = 8.0  # No threshold is lower, so no logarithm is needed below it.


@kernel(
    integers(1),
    integers(1),
    floats(1, readonly=True),
    floats(1),
    floats(2, True),
    floats(2),
)
def run_filter(
    starts: NDArray[np.int64],
    columns: NDArray[np.int64],
    values: Array,
    state: Array,
    inputs: Array,
    outputs: Array,
) -> None:
    """Run [[A, B], [C, D]], given in compressed rows; updates `state`."""
    states = len(state)
    current, following = np.empty(states + len(inputs)), np.empty(states + len(outputs))
    for row in range(states):
        following[row] = state[row]
    for step in range(inputs.shape[1]):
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


@kernel(
    *(integers(1), integers(1), floats(1, True), integers(2)),
    *(floats(2), floats(2), floats(1), floats(2)),
)
def grow_error(
    starts: NDArray[np.int64],
    columns: NDArray[np.int64],
    values: Array,
    pairs: NDArray[np.int64],
    rows: Array,
    peaks: Array,
    built: Array,
    covariance: Array,
) -> bool:
    """Fill in the (pairs, time) covariance of `pairs` of an error system's outputs.

    The compressed matrix is [A B F]', where F is a factor of the initial covariance. At step t,
    `rows` holds C A^t, and `built` the covariance from the noise so far. Returns whether the
    covariance has stopped changing.
    """
    outputs, states = rows.shape
    noises = (len(starts) - 1 - states) // 2  # B and F are padded to one width.
    product = np.empty((outputs, len(starts) - 1))
    for step in range(covariance.shape[1]):
        faded = True
        for output in range(outputs):
            for column in range(len(starts) - 1):
                total = 0.0
                for entry in range(starts[column], starts[column + 1]):
                    total += values[entry] * rows[output, columns[entry]]
                product[output, column] = total
            for state in range(states):
                size = abs(rows[output, state])
                peaks[output, state] = max(peaks[output, state], size)
                faded &= size <= _FADED * peaks[output, state]
                rows[output, state] = product[output, state]
        for pair in range(len(pairs)):
            one, other, now = pairs[pair, 0], pairs[pair, 1], built[pair]
            for column in range(states, states + noises):
                built[pair] += product[one, column] * product[other, column]
                now += product[one, column + noises] * product[other, column + noises]
            covariance[pair, step] = now if now < np.inf else np.inf
        if faded:
            for pair in range(len(pairs)):
                built[pair] = covariance[pair, step]
                for later in range(step, covariance.shape[1]):
                    covariance[pair, later] = built[pair]
            return True
    return False


@inline
def _weigh(record: Array, at: int, square: float, step: int, tests: int) -> bool:
    """Add one squared, unit normal sample to the CUSUM test whose fields start at `at`."""
    square = min(square, 1e30)
    evidence = record[at] + 0.5 * (square * (1 - 1 / _WRONG_VARIANCE) - _LOG_WRONG_VARIANCE)
    if not evidence > 0:
        record[at] = 0.0
        return False
    if record[at] == 0:
        record[at + 1], record[at + 2], record[at + 3] = 0.0, 0.0, step
    record[at] = evidence
    record[at + 1] += square
    record[at + 2] += 1
    if evidence < _LEAST_THRESHOLD or evidence <= record[at + 4]:
        return False
    if evidence < np.log(tests * (step + 1.0) * (step + 2.0) / _FALSE_ALARMS):
        return False
    record[at + 4] = evidence
    record[at + 5], record[at + 6] = record[at + 1] / record[at + 2], record[at + 3]
    return True


@kernel(floats(2, True), floats(3, True), types.int64, floats(2))
def weigh_corrections(corrections: Array, spreads: Array, first: int, records: Array) -> bool:
    """Test the (outputs, time) corrections of a Kalman filter; see `innovation_test.py`.

    `spreads` holds the variance of the error and of the correction, for each step or for all.
    Returns whether a test's evidence reached a new height above its threshold.
    """
    alarm, tests = False, 2 * len(records)
    for output in range(len(records)):
        record = records[output]
        for step in range(corrections.shape[1]):
            at = step if spreads.shape[2] > 1 else 0
            error, variance = spreads[0, output, at], spreads[1, output, at]
            if not (variance > 0 and error < np.inf):
                continue
            correction = corrections[output, step]
            alarm |= _weigh(record, 3, correction**2 / variance, first + step, tests)
            record[0] += correction
            record[1] += variance
            record[2] += variance / max(error, variance)
            if record[2] >= 1:
                alarm |= _weigh(record, 10, record[0] ** 2 / record[1], first + step, tests)
                record[0], record[1], record[2] = 0.0, 0.0, 0.0
    return alarm


@kernel(
    *(integers(1), integers(1), floats(1, True), floats(3, True)),
    *(floats(1), floats(2, True), types.int64, floats(2), floats(2)),
)
def run_and_weigh(
    starts: NDArray[np.int64],
    columns: NDArray[np.int64],
    values: Array,
    spreads: Array,
    state: Array,
    inputs: Array,
    first: int,
    records: Array,
    outputs: Array,
) -> bool:
    """`run_filter` and `weigh_corrections` in one call, which is quicker for a single step.

    The later half of `outputs` are the corrections.
    """
    run_filter(starts, columns, values, state, inputs, outputs)
    return weigh_corrections(outputs[len(records) :], spreads, first, records)
