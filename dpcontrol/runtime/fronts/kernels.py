"""Who is present when, and the windows of their readings, compiled.

A participant's age is the number of steps for which they have been present without a break, or
minus the number for which they have been absent. Both stop counting where it no longer matters.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.compiler.jit import floats, inline, kernel
from ...linear.turnover import AWAY, CONTRIBUTING, OUTSIDE, REMEMBERED, WARMING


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


@kernel(floats(3, True), types.int64, floats(2, True), types.int64[::1], *[floats(3)] * 3)
def form_windows(
    values: Array,
    first: int,
    clip: Array,
    ages: NDArray[np.int64],
    recent: Array,
    windows: Array,
    flows: Array,
) -> None:
    """Write the `core.presence.Windows` of a tile's `values`, and add its moves to `flows`.

    `ages` and the `recent` (participants, signals, lags) readings go from before the block, which
    `flows` spans, to after it. A participant with NaN in any signal is absent.
    """
    (participants, signals, span), lags = values.shape, recent.shape[2]
    # `present` is then narrowed to the steps that end a whole window.
    present, track = np.empty(span, np.bool_), np.empty(lags + span)
    for row in range(participants):
        present[:] = True
        for signal in range(signals):
            for step in range(span):
                present[step] &= not np.isnan(values[row, signal, step])
        age = _absent(ages[row], lags, flows, 0, first)
        start = 0
        while start < span:
            end, here = start + 1, present[start]
            while end < span and present[np.uint64(end)] == here:
                end += 1
            if here:
                for step in range(start, min(end, start + lags + 1)):
                    age = _older(age, True, lags, flows, first + step)
                    present[step] = age > lags
            else:
                age = _absent(age, lags, flows, first + start, first + end)
            start = end
        ages[row] = _absent(age, lags, flows, first + span, len(flows))

        for signal in range(signals):
            low, high, later = clip[0, signal], clip[1, signal], track[lags:]
            for lag in range(lags):
                track[lag] = recent[row, signal, lag]
            for step in range(span):
                value = values[row, signal, step]
                later[step] = min(max(value, low), high) if value == value else 0.0
            for lag in range(lags + 1):
                earlier, window = track[lags - lag :], windows[row, lag * signals + signal]
                for step in range(span):
                    window[step] = earlier[step] if present[step] else 0.0
            for lag in range(lags):
                recent[row, signal, lag] = track[span + lag]
