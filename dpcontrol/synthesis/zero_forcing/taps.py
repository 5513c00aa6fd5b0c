"""Filters with a finite impulse response, as arrays (time, output, input)."""

import numpy as np
import scipy.sparse

from ...core.checks import Array
from ...core.systems import Matrices

_LONGEST_TAIL = 1500


def taps_of(sys: Matrices) -> Array | None:
    """The impulse response, or None if it does not soon end or sink below rounding."""
    A, state, C, D = sys
    taps, peaks, step = [D], np.abs(state), scipy.sparse.csr_array(A)
    for _ in range(len(A) + _LONGEST_TAIL):
        if (np.abs(state) <= 1e-15 * peaks).all():
            return np.array(taps) if np.isfinite(peaks).all() else None
        taps.append(C @ state)
        state = step @ state
        peaks = np.maximum(peaks, np.abs(state))
    return None


def impulse_response(sys: Matrices, steps: int) -> Array:
    """The first `steps` taps."""
    A, state, C, D = sys
    taps, step = [D], scipy.sparse.csr_array(A) if len(A) > 50 else A
    for _ in range(steps - 1):
        taps.append(C @ state)
        state = step @ state
    return np.array(taps)


def padded(taps: Array, length: int) -> Array:
    """Append zeros up to `length`."""
    return np.pad(taps, [(0, length - len(taps)), (0, 0), (0, 0)])


def shift_register(taps: Array) -> Matrices:
    """Realize the filter with its past inputs as the state."""
    length, outputs, inputs = taps.shape
    states = (length - 1) * inputs
    C = taps[1:].transpose(1, 0, 2).reshape(outputs, states)
    return Matrices(np.eye(states, k=-inputs), np.eye(states, inputs), C, taps[0])
