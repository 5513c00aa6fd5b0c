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
    for step in range(first, min(last, first + REMEMBERED + 1)):
        age = _older(age, False, lags, flows, step)
    return age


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
    present, whole, track = (
        np.empty(span, np.bool_),
        np.empty(span, np.bool_),
        np.empty(lags + span),
    )
    for row in range(participants):
        present[:] = True
        for signal in range(signals):
            for step in range(span):
                present[step] &= not np.isnan(values[row, signal, step])
        age = _absent(ages[row], lags, flows, 0, first)
        for step in range(span):
            if age != (lags + 1 if present[step] else -REMEMBERED - 1):
                age = _older(age, present[step], lags, flows, first + step)
            whole[step] = age > lags
        ages[row] = _absent(age, lags, flows, first + span, len(flows))

        for signal in range(signals):
            low, high, later = clip[0, signal], clip[1, signal], track[lags:]
            for lag in range(lags):
                track[lag] = recent[row, signal, lag]
            for step in range(span):
                later[step] = min(max(values[row, signal, step], low), high) if present[step] else 0
            for lag in range(lags + 1):
                earlier, window = track[lags - lag :], windows[row, lag * signals + signal]
                for step in range(span):
                    window[step] = earlier[step] if whole[step] else 0.0
            for lag in range(lags):
                recent[row, signal, lag] = track[span + lag]
