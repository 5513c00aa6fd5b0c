"""The bounds of `ImpulseResponse` for long FIR filters, at a cost that suits thousands of taps.

A shift register only moves numbers, so its states are exact in floats. Every other step has a
rounding error far below the margin that is added for it.
"""

import math

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..checks import Array
from ..systems import Matrices

_MARGIN = 1 + 2.0**-30
_TINY = 2.0**-500  # Covers underflow, in the squares too.
_MOST_SAMPLES = 2**23


def is_shift_register(A: Array) -> bool:
    """Whether each state copies at most one other state, without loops."""
    links = A != 0
    if np.count_nonzero(links) >= max(len(A), 1):
        return False
    if links.sum(axis=1).max(initial=0) > 1 or (np.abs(A[links]) != 1).any() or A.diagonal().any():
        return False
    groups, _ = connected_components(scipy.sparse.csr_array(links), connection="strong")
    return bool(groups == len(A))


def taps_of_register(system: Matrices) -> Array:
    """The (time, output, input) impulse response of a system whose A is a shift register."""
    A, state, C, D = system
    shift, taps = scipy.sparse.csr_array(A), [D]
    while state.any():
        taps.append(C @ state)
        state = shift @ state
    return np.array(taps)


class FirResponse:
    """Bounds for a system whose A is a shift register; see `ImpulseResponse`.

    `taps` is its (time, outputs, inputs) impulse response, whose errors add up to at most `error`.
    """

    bounded = True

    def __init__(self, system: Matrices, directions: Array, horizon: int | None) -> None:
        A, state, C, D = system
        shift = scipy.sparse.csr_array(A)
        taps, magnitude = [D], np.abs(D)
        self._state_sums = np.zeros(len(A))
        while state.any():
            taps.append(C @ state)
            magnitude = magnitude + np.abs(C) @ np.abs(state)
            self._state_sums += np.abs(state).sum(axis=1)
            state = shift @ state
        self.taps = np.array(taps[:horizon]) @ directions
        # The sum of the errors of all entries of all taps, which bounds their effect on any gain.
        rounding = (len(A) + len(directions) + 2) * 2.0**-52
        self.error = rounding * float(((magnitude + _TINY) @ np.abs(directions)).sum()) + _TINY

        self._reach, seen = np.zeros(len(A)), np.abs(C).sum(axis=0)
        back = abs(shift.T)
        while seen.any():
            self._reach += seen
            seen = back @ seen

    def impulse_gain(self) -> float:
        return self._bound(math.sqrt((self.taps**2).sum(axis=(0, 1)).max()))

    def peak_gain(self) -> float:
        """The largest gain on a grid, raised by what a polynomial can hide between its points.

        At distance x from its peak, a response of degree d keeps at least cos(d x / 2) of it.
        """
        degree = len(self.taps) - 1
        wanted = min(4096 * degree, _MOST_SAMPLES // self.taps[0].size)
        samples = 2 ** math.ceil(math.log2(max(wanted, 16 * degree, 2)))
        response = np.fft.rfft(self.taps, samples, axis=0)
        is_vector = min(response.shape[1:]) == 1
        gains = np.linalg.norm(response, "fro" if is_vector else 2, axis=(1, 2))
        return self._bound(float(gains.max()) / math.cos(math.pi * degree / (2 * samples)))

    def state_peaks(self, disturbance: float, steps: int) -> Array:
        return (self._state_sums + len(self._state_sums) * disturbance) * _MARGIN

    def output_reach(self, steps: int) -> Array:
        return self._reach * _MARGIN

    def _bound(self, value: float) -> float:
        bound = (value + 2 * self.error) * _MARGIN
        return bound if bound < math.inf else math.inf
