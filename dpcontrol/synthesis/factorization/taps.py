"""Filters with a finite impulse response, as arrays (time, output, input)."""

import numpy as np

from ...core.checks import Array
from ...core.systems import Matrices


def joint_taps(filters: list[Matrices]) -> Array | None:
    """Return the taps of [F_1, F_2, ...], or None if some response never ends."""
    each = []
    for sys in filters:
        if (taps := _taps_of(sys)) is None:
            return None
        each.append(taps)
    length = max(map(len, each))
    return np.concatenate([padded(taps, length) for taps in each], axis=2)


def padded(taps: Array, length: int) -> Array:
    """Append zeros up to `length`."""
    return np.pad(taps, [(0, length - len(taps)), (0, 0), (0, 0)])


def shift_register(taps: Array) -> Matrices:
    """Realize the filter with its past inputs as the state."""
    length, outputs, inputs = taps.shape
    states = (length - 1) * inputs
    C = taps[1:].transpose(1, 0, 2).reshape(outputs, states)
    return Matrices(np.eye(states, k=-inputs), np.eye(states, inputs), C, taps[0])


def _taps_of(sys: Matrices) -> Array | None:
    A, state, C, D = sys
    taps, peak = [D], 0.0
    for _ in range(len(A)):
        taps.append(C @ state)
        peak = max(peak, np.abs(state).max())
        state = A @ state
    return np.array(taps) if np.abs(state).max(initial=0.0) <= 1e-14 * peak else None
