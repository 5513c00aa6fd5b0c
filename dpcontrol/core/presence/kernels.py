"""Who is present when, and their lagged readings, compiled.

A participant's age is the number of steps for which they have been present without a break, or
minus the number for which they have been absent. Both stop counting where it no longer matters.
"""

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from ..checks import Array
from ..compiler.jit import each, floats, inline, kernel, where
from ..sums.kernels import clip_to
from .places import AWAY, CONTRIBUTING, OUTSIDE, REMEMBERED, WARMING


@inline
def _place(age: int, lags: int) -> int:
    if age > 0:
        return CONTRIBUTING if age > lags else WARMING
    return AWAY if age >= -REMEMBERED else OUTSIDE


@inline
def _older(age: int, present: bool, lags: int, flows: Array, step: int) -> int:
    after = min(max(age, 0), lags) + 1 if present else max(min(age, 0), -REMEMBERED) - 1
    source, target = _place(age, lags), _place(after, lags)
    if source != target:
        flows[step, source, target] += 1
    return after


@inline
def _absent(age: int, lags: int, flows: Array, first: int, last: int) -> int:
    if first == last:
        return age
    age = _older(age, False, lags, flows, first)
    forgotten_at = first + age + REMEMBERED + 1
    if first < forgotten_at < last:
        flows[forgotten_at, AWAY, OUTSIDE] += 1
    return max(age - (last - first - 1), -REMEMBERED - 1)


@numba.njit
def _find_present(readings: Array, present: NDArray[np.bool_]) -> None:
    for step in each(len(present)):
        present[step] = True
    for signal in range(len(readings)):
        own = readings[signal]
        for step in each(len(present)):
            present[step] &= own[step] == own[step]


@numba.njit
def _find_ends(present: NDArray[np.bool_], ends: NDArray[np.int64]) -> np.int64:
    """Where each run of presence or absence ends, without a branch. Returns their number."""
    runs = np.uint64(0)
    for step in range(len(present) - 1):
        ends[runs] = step + 1
        runs += np.uint64(present[step] != present[step + 1])
    if not len(present):
        return np.int64(0)
    ends[runs] = len(present)
    return np.int64(runs) + 1


@numba.njit(_nrt=False)  # Numba would otherwise count references to `flows` at every move.
def _through_runs(
    age: int, lags: int, flows: Array, first: int, present: NDArray[np.bool_], ends: Array
) -> int:
    """The age after the runs with these `ends`. Narrows `present` to steps with all their lags."""
    start = 0
    for end in ends:
        if present[start]:
            for step in range(start, min(end, start + lags + 1)):
                age = _older(age, True, lags, flows, first + step)
                present[step] = age > lags
        else:
            age = _absent(age, lags, flows, first + start, first + end)
        start = end
    return age


@numba.njit
def _clip(readings: Array, low: float, high: float, clipped: Array) -> None:
    for step in each(len(readings)):
        value = readings[step]
        clipped[step] = where(value == value, clip_to(value, low, high), 0.0)


@numba.njit
def _keep(history: Array, kept: NDArray[np.bool_], lagged: Array) -> None:
    for step in each(len(lagged)):
        value = history[step]
        lagged[step] = where(kept[step], value, 0.0)


def _time_to_form(values: Array, *others: Array) -> float:
    participants, lagged_signals, span = others[-2].shape
    return participants * (10 + 5 * lagged_signals + 0.5 * span)


@kernel(
    floats(3, True), types.int64, floats(2, True), types.int64[::1], *[floats(3)] * 3,
    microseconds=_time_to_form,
)  # fmt: skip
def form_lagged(
    values: Array,
    first: int,
    clip: Array,
    ages: NDArray[np.int64],
    recent: Array,
    lagged: Array,
    flows: Array,
) -> None:
    """Write the lagged readings of a tile's `values`, and add its moves to `flows`.

    `ages` and the `recent` (participants, signals, lags) readings go from before the block, which
    `flows` spans, to after it. A participant with NaN in any signal is absent.
    """
    (participants, signals, span), lags = values.shape, recent.shape[2]
    present, ends = np.empty(span, np.bool_), np.empty(span, np.int64)
    history = np.empty(lags + span)
    for row in range(participants):
        _find_present(values[row], present)
        age = _absent(ages[row], lags, flows, 0, first)
        age = _through_runs(age, lags, flows, first, present, ends[: _find_ends(present, ends)])
        ages[row] = _absent(age, lags, flows, first + span, len(flows))

        for signal in range(signals):
            low, high, later = clip[0, signal], clip[1, signal], history[lags:]
            for lag in range(lags):
                history[lag] = recent[row, signal, lag]
            _clip(values[row, signal], low, high, later)
            for lag in range(lags + 1):
                _keep(history[lags - lag :], present, lagged[row, lag * signals + signal])
            for lag in range(lags):
                recent[row, signal, lag] = history[span + lag]
