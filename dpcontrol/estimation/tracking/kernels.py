"""The time-varying Kalman filter, compiled.

The covariance is ``P + X' X``. P follows the ordinary recursion. The rows of X hold what was not
known at the start, as a square root, so that a very wide prior never meets a precise measurement
in one sum. The first `diffuse` rows of X are infinitely long: each is resolved, exactly, by the
first measurement that shows it (de Jong, 1991; Koopman and Durbin, 2000).
"""

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.compiler.jit import floats, inline, kernel

# A sum this much smaller than its terms is taken for zero. Smaller resolves fainter modes sooner,
# at the risk of taking rounding for one.
_CANCELLED = 1e-10
_TINY = 1e-150  # Squares of smaller numbers are subnormal, which is slow.

helper = numba.njit(error_model="numpy", forceinline=True, _nrt=False)


@inline
def _shown(row: Array, vector: Array, diffuse: bool) -> float:
    """``row @ vector``; for a diffuse direction, zero unless it is more than rounding."""
    total = size = 0.0
    for index in range(len(row)):
        total += row[index] * vector[index]
        size += abs(row[index] * vector[index])
    return 0.0 if diffuse and abs(total) <= _CANCELLED * size else total


@helper
def _concentrate(X: Array, shown: Array, first: int, last: int, diffuse: bool) -> None:
    """Rotate rows `first` to `last` of X, so that the measurement shows only the last of them."""
    pivot = last - 1
    for row in range(first, pivot):
        if shown[row] == 0:
            continue
        length = np.hypot(shown[pivot], shown[row])
        cosine, sine = shown[pivot] / length, shown[row] / length
        shown[pivot] = length
        for state in range(X.shape[1]):
            kept, moved = cosine * X[row, state], sine * X[pivot, state]
            X[pivot, state] = cosine * X[pivot, state] + sine * X[row, state]
            cancelled = diffuse and abs(kept - moved) <= _CANCELLED * abs(kept)
            X[row, state] = 0.0 if cancelled else kept - moved


@helper
def _measure(
    row: Array, noise: float, P: Array, X: Array, diffuse: int, gain: Array, work: Array
) -> tuple[float, int]:
    """Update for one measurement. Returns its innovation's variance, and the new `diffuse`."""
    states, seen, shown = len(P), work[0], work[1]
    for state in range(states):
        seen[state] = 0.0
    size = 0.0
    for index in range(states):
        if row[index] != 0:
            size += row[index] ** 2 * P[index, index]
            for state in range(states):
                seen[state] += row[index] * P[index, state]
    variance = noise
    for state in range(states):
        variance += row[state] * seen[state]
    if not variance > 1e-14 * size:  # An exact measurement of what P already knows.
        variance = 0.0
    weight = 1 / variance if variance > 0 else 0.0

    resolves = False
    for index in range(len(X)):
        shown[index] = _shown(row, X[index], index < diffuse or variance == 0)
        resolves |= index < diffuse and shown[index] != 0
    pivot = diffuse - 1 if resolves else len(X) - 1
    reach, total = 0.0, variance
    if resolves:
        _concentrate(X, shown, 0, diffuse, True)
        reach, total = shown[pivot], np.inf
        for state in range(states):
            gain[state] = X[pivot, state] / reach
            X[pivot, state] = (gain[state] - seen[state] * weight) * np.sqrt(variance)
        for index in range(diffuse, len(X)):
            for state in range(states):
                X[index, state] -= gain[state] * shown[index]
    else:
        if pivot >= diffuse:
            _concentrate(X, shown, diffuse, len(X), False)
            reach = shown[pivot]
            total += reach**2
        for state in range(states):
            gain[state] = seen[state] / total if total > 0 else 0.0
        if reach != 0 and total > 0:
            shrink = np.sqrt(variance / total)
            for state in range(states):
                gain[state] += X[pivot, state] * reach / total
                X[pivot, state] = (X[pivot, state] - seen[state] * reach * weight) * shrink

    root = np.sqrt(weight)
    for state in range(states):
        seen[state] *= root
    for index in range(states):
        if seen[index] != 0:
            for state in range(states):
                P[index, state] -= seen[index] * seen[state]
    return total, diffuse - resolves


@helper
def _predict(
    A: Array,
    starts: NDArray[np.int64],
    columns: NDArray[np.int64],
    Q: Array,
    mean: Array,
    P: Array,
    X: Array,
    diffuse: int,
    work: Array,
) -> None:
    """Move all a step on. `starts` and `columns` list the entries of A that are not zero."""
    states, moved = len(P), work[2:]
    for index in range(-1, len(X)):
        vector = mean if index < 0 else X[index]
        for state in range(states):
            total = size = 0.0
            for entry in range(starts[state], starts[state + 1]):
                term = A[state, columns[entry]] * vector[columns[entry]]
                total += term
                size += abs(term)
            floor = _CANCELLED * size if 0 <= index < diffuse else _TINY
            work[0, state] = 0.0 if abs(total) <= floor else total
        for state in range(states):
            vector[state] = work[0, state]
    for state in range(states):
        target = moved[state]
        for other in range(states):
            target[other] = 0.0
        for entry in range(starts[state], starts[state + 1]):
            factor, source = A[state, columns[entry]], P[columns[entry]]
            for other in range(states):
                target[other] += factor * source[other]
    for state in range(states):
        for other in range(state + 1):
            total = Q[state, other]
            for entry in range(starts[other], starts[other + 1]):
                total += A[other, columns[entry]] * moved[state, columns[entry]]
            P[state, other] = P[other, state] = total


@helper
def _report(
    L: Array, mean: Array, P: Array, X: Array, diffuse: int, report: Array, step: int
) -> None:
    """Add the estimate of ``L x`` and its variance to the first two layers of `report`."""
    for output in range(len(L)):
        row, variance = L[output], 0.0
        for state in range(len(P)):
            if row[state] != 0:
                variance += row[state] * _shown(row, P[state], False)
        variance = max(variance, 0.0)
        for index in range(len(X)):
            shown = _shown(row, X[index], index < diffuse)
            variance += np.inf if index < diffuse and shown != 0 else shown**2
        report[0, output, step] += _shown(row, mean, False)
        report[1, output, step] += variance


@kernel(
    *[floats(3, True)] * 6,
    floats(1, True),
    floats(2, True),
    types.boolean,
    types.boolean,
    floats(1),
    floats(2),
    floats(2),
    types.int64,
    floats(2),
    floats(3),
    floats(1),
)
def run_kalman(
    A: Array,
    Q: Array,
    drive: Array,
    H: Array,
    reading: Array,
    L: Array,
    noise: Array,
    signals: Array,
    predictor: bool,
    moves_first: bool,
    mean: Array,
    P: Array,
    X: Array,
    diffuse: int,
    gains: Array,
    report: Array,
    fit: Array,
) -> int:
    """Run over (time, signals); see `Dynamics` and `track`. Returns the new `diffuse`."""
    states = len(mean)
    work = np.empty((states + 2, max(states, len(X))))
    starts, columns = np.zeros(states + 1, np.int64), np.empty(states * states, np.int64)
    for step in range(len(signals)):
        at = step if len(A) > 1 else 0
        pushes, wanted = drive[min(step, len(drive) - 1)], L[min(step, len(L) - 1)]
        if at == step:
            count = 0
            for state in range(states):
                for other in range(states):
                    columns[count] = other
                    count += A[at, state, other] != 0
                starts[state + 1] = count
        for half in range(2):
            if (half == 0) == moves_first:
                _predict(A[at], starts, columns, Q[at], mean, P, X, diffuse, work)
                for state in range(states):
                    mean[state] += _shown(pushes[state], signals[step], False)
                continue
            if predictor:
                _report(wanted, mean, P, X, diffuse, report, step)
            for row in range(len(noise)):
                surprise = _shown(reading[0, row], signals[step], False)
                surprise -= _shown(H[0, row], mean, False)
                variance, diffuse = _measure(H[0, row], noise[row], P, X, diffuse, gains[row], work)
                for state in range(states):
                    mean[state] += gains[row, state] * surprise
                if len(fit) and 0 < variance < np.inf:
                    fit[step] -= (np.log(variance) + surprise**2 / variance) / 2
                for output in range(L.shape[1] if variance < np.inf else 0):
                    effect = _shown(wanted[output], gains[row], True)
                    report[2, output, step] += effect**2 * variance
                    report[3, output, step] += effect * surprise
            if not predictor:
                _report(wanted, mean, P, X, diffuse, report, step)
    return diffuse
