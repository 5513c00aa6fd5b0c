"""The Kalman recursion and the smoother's backward pass, compiled.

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
_UNCHANGED = 1e-13  # A relative change in one step that is only rounding.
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
def _list_entries(A: Array, starts: NDArray[np.int64], columns: NDArray[np.int64]) -> None:
    """List, row by row, the columns at which A is not zero."""
    count = 0
    for row in range(len(A)):
        for column in range(len(A)):
            columns[count] = column
            count += A[row, column] != 0
        starts[row + 1] = count


@helper
def _move_vectors(
    A: Array,
    starts: NDArray[np.int64],
    columns: NDArray[np.int64],
    vectors: Array,
    diffuse: int,
    work: Array,
) -> None:
    """Multiply each row of `vectors` by A. The first `diffuse` keep their exact zeros."""
    for index in range(len(vectors)):
        for state in range(len(A)):
            total = size = 0.0
            for entry in range(starts[state], starts[state + 1]):
                term = A[state, columns[entry]] * vectors[index, columns[entry]]
                total += term
                size += abs(term)
            floor = _CANCELLED * size if index < diffuse else _TINY
            work[0, state] = 0.0 if abs(total) <= floor else total
        for state in range(len(A)):
            vectors[index, state] = work[0, state]


@helper
def _move_covariance(
    A: Array, starts: NDArray[np.int64], columns: NDArray[np.int64], Q: Array, P: Array, work: Array
) -> None:
    """``P = A P A' + Q``."""
    states, moved = len(P), work[2:]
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
def _wanted_errors(
    L: Array, P: Array, X: Array, diffuse: int, variances: Array, cross: Array
) -> None:
    """The variances of the errors in ``L x``, and their covariances with the state's."""
    for output in range(len(L)):
        row, variance = L[output], 0.0
        for state in range(len(P)):
            cross[output, state] = 0.0
        for index in range(len(P)):
            if row[index] != 0:
                for state in range(len(P)):
                    cross[output, state] += row[index] * P[index, state]
        variance = max(_shown(row, cross[output], False), 0.0)
        for index in range(len(X)):
            shown = _shown(row, X[index], index < diffuse)
            variance += np.inf if index < diffuse and shown != 0 else shown**2
            for state in range(len(P) if index >= diffuse else 0):
                cross[output, state] += shown * X[index, state]
        variances[output] = variance


@kernel(
    *[floats(3, True)] * 6,
    *(floats(1, True), types.boolean, floats(2, True), types.boolean, types.boolean),
    *(floats(2), floats(2), floats(2), types.int64),
    *(floats(2), floats(3), floats(3), floats(2), floats(3), floats(3)),
)
def run_kalman(
    A: Array,
    Q: Array,
    drive: Array,
    H: Array,
    reading: Array,
    L: Array,
    noise: Array,
    moves_first: bool,
    signals: Array,
    predictor: bool,
    settled: bool,
    means: Array,
    P: Array,
    X: Array,
    diffuse: int,
    summary: Array,
    estimates: Array,
    surprises: Array,
    variances: Array,
    gains: Array,
    cross: Array,
) -> int:
    """Run over (time, signals), updating the belief in place. Returns the new `diffuse`.

    `Dynamics`, `run_recursion` and `History` describe the arguments. Each array of the history is
    filled at its last place if it is shorter than the signals.
    """
    states, outputs = len(P), L.shape[1]
    work, errors = np.empty((states + 2, max(states, len(X)))), np.empty(outputs)
    starts, columns = np.zeros(states + 1, np.int64), np.empty(states * states, np.int64)
    for step in range(len(signals)):
        at, full = min(step, len(A) - 1), step == 0 or not settled
        push, wanted = min(step, len(drive) - 1), min(step, len(L) - 1)
        seen, read = min(step, len(H) - 1), min(step, len(reading) - 1)
        now, slot = min(step, len(surprises) - 1), min(step, len(gains) - 1)
        if at == step:
            _list_entries(A[at], starts, columns)
        for stage in range(4):
            if stage == (0 if moves_first else 3):
                _move_vectors(A[at], starts, columns, means, 0, work)
                for state in range(states):
                    means[0, state] += _shown(drive[push, state], signals[step], False)
                if full:
                    _move_vectors(A[at], starts, columns, X, diffuse, work)
                    _move_covariance(A[at], starts, columns, Q[at], P, work)
            elif stage == (2 if predictor else 1):
                for row in range(len(noise)):
                    shows, gain = H[seen, row], gains[slot, row]
                    if full:
                        variances[slot, row], diffuse = _measure(
                            shows, noise[row], P, X, diffuse, gain, work
                        )
                    measured = _shown(reading[read, row], signals[step], False)
                    for index in range(len(means)):
                        surprise = (0.0 if index else measured) - _shown(shows, means[index], False)
                        surprises[now, row, index] = surprise
                        for state in range(states):
                            means[index, state] += gain[state] * surprise
                    variance, surprise = variances[slot, row], surprises[now, row, 0]
                    if len(summary) > 4 * outputs and 0 < variance < np.inf:
                        summary[-1, step] -= (np.log(variance) + surprise**2 / variance) / 2
                    for output in range(outputs if len(summary) and variance < np.inf else 0):
                        effect = _shown(L[wanted, output], gain, True)
                        summary[2 * outputs + output, step] += effect**2 * variance
                        summary[3 * outputs + output, step] += effect * surprise
            elif stage == (1 if predictor else 2):
                if full:
                    _wanted_errors(L[wanted], P, X, diffuse, errors, cross[slot])
                for output in range(outputs):
                    for index in range(len(means)):
                        estimate = _shown(L[wanted, output], means[index], False)
                        estimates[now, output, index] = estimate
                    if len(summary):
                        summary[output, step] += estimates[now, output, 0]
                        summary[outputs + output, step] += errors[output]
    return diffuse


@helper
def _unmeasure(row: Array, gain: Array, weight: float, N: Array, work: Array) -> None:
    """``N = (I - gain row)' N (I - gain row) + weight row' row``."""
    for state in range(len(N)):
        work[0, state] = _shown(N[state], gain, False)
    middle = weight + _shown(gain, work[0], False)
    for state in range(len(N)):
        for other in range(len(N)):
            mixed = row[state] * work[0, other] + work[0, state] * row[other]
            N[state, other] += middle * (row[state] * row[other]) - mixed


@kernel(
    *[floats(3, True)] * 3,
    *(types.boolean, floats(3, True), floats(2, True), floats(3, True), floats(3, True)),
    *(floats(2), floats(2), floats(3), floats(2), floats(3)),
)
def run_backwards(
    A: Array,
    H: Array,
    L: Array,
    moves_first: bool,
    surprises: Array,
    variances: Array,
    gains: Array,
    cross: Array,
    r: Array,
    N: Array,
    estimates: Array,
    errors: Array,
    covariances: Array,
) -> None:
    """Correct the `estimates` of a `History` by later surprises, and give their (time, outputs)
    variances in `errors`. `covariances` is (time, outputs, outputs), or empty if not wanted.

    r and N are those of Durbin and Koopman: a state with the mean m and the covariance P from the
    steps so far has ``m + P r`` and ``P - P N P`` from all steps. They are updated in place.
    """
    states, outputs = len(N), L.shape[1]
    work, back = np.empty((states + 2, states)), np.empty((states, states))
    starts, columns = np.zeros(states + 1, np.int64), np.empty(states * states, np.int64)
    no_noise, before, full = np.zeros((states, states)), np.empty((states, states)), True
    for step in range(len(surprises) - 1, -1, -1):
        slot, wanted, seen = min(step, len(gains) - 1), min(step, len(L) - 1), min(step, len(H) - 1)
        if len(A) > 1 or step == len(surprises) - 1:
            for state in range(states):
                for other in range(states):
                    back[state, other] = A[min(step, len(A) - 1), other, state]
            _list_entries(back, starts, columns)
        for state in range(states if full else 0):
            for other in range(states):
                before[state, other] = N[state, other]
        for stage in range(2):
            if (stage == 1) == moves_first:
                _move_vectors(back, starts, columns, r, 0, work)
                if full:
                    _move_covariance(back, starts, columns, no_noise, N, work)
                continue
            for output in range(outputs):
                shared = cross[slot, output]
                for index in range(len(r)):
                    estimates[step, output, index] += _shown(shared, r[index], False)
                if not full:
                    errors[step, output] = errors[step + 1, output]
                    for other in range(covariances.shape[2]):
                        covariances[step, output, other] = covariances[step + 1, output, other]
                    continue
                error = _shown(shared, L[wanted, output], False)
                for state in range(states):
                    work[0, state] = _shown(N[state], shared, False)
                    error -= shared[state] * work[0, state]
                errors[step, output] = max(error, 0.0)
                for other in range(covariances.shape[2]):
                    filtered = _shown(shared, L[wanted, other], False)
                    gained = _shown(cross[slot, other], work[0], False)
                    covariances[step, output, other] = filtered - gained
            for row in range(H.shape[1] - 1, -1, -1):
                shows, gain, variance = H[seen, row], gains[slot, row], variances[slot, row]
                weight = 1 / variance if variance > 0 else 0.0
                for index in range(len(r)):
                    pull = weight * surprises[step, row, index] - _shown(gain, r[index], False)
                    for state in range(states):
                        r[index, state] += shows[state] * pull
                if full:
                    _unmeasure(shows, gain, weight, N, work)
        if full and len(gains) == 1:  # With constant gains, N settles as P does.
            full = False
            for state in range(states):
                for other in range(states):
                    change = N[state, other] - before[state, other]
                    full |= change**2 > _UNCHANGED**2 * N[state, state] * N[other, other]
