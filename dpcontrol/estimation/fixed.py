"""Running a fixed linear filter, and following the variance of its error from the first step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.checks import Array
from ..core.compiler import kernels
from ..core.systems import Matrices

_REPLAYED_AT_ONCE = 2**16


def _compressed(matrix: object) -> tuple[Array, Array, Array]:
    rows = scipy.sparse.csr_array(matrix)
    rows.eliminate_zeros()
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


class FixedFilter:
    """Runs `system`, skipping its zeros."""

    def __init__(self, system: Matrices) -> None:
        self.system = system
        self.rows = _compressed(np.block([[system.A, system.B], [system.C, system.D]]))

    def run(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """The (outputs, time) response to (inputs, time), and the state after it."""
        state, outputs = state.copy(), np.empty((len(self.system.C), inputs.shape[1]))
        kernels("estimation").run_filter(*self.rows, state, np.ascontiguousarray(inputs), outputs)
        return outputs, state


class Growth(NamedTuple):
    """The state of an `ErrorGrowth`. Once the error has stopped changing, `final` is its std."""

    rows: Array
    peaks: Array
    built: Array
    final: Array | None = None


class ErrorGrowth:
    """The standard deviation of the summed outputs of independent `systems` under unit noise.

    Each starts from a random state, whose covariance has the given factor.
    """

    def __init__(self, systems: Sequence[Matrices], factors: Sequence[Array]) -> None:
        self._C = np.hstack([system.C for system in systems])
        self._direct = sum((system.D**2).sum(axis=1) for system in systems)
        states = self._C.shape[1]
        A, B, F = (
            scipy.sparse.block_diag([scipy.sparse.coo_array(part) for part in parts], format="csr")
            for parts in ([each.A for each in systems], [each.B for each in systems], factors)
        )
        width = max(B.shape[1], F.shape[1])
        B.resize(states, width)
        F.resize(states, width)
        self._columns = _compressed(scipy.sparse.hstack([A, B, F]).T)

    def start(self, steps: int = 0) -> Growth:
        """The state after `steps` steps."""
        state = Growth(self._C, np.zeros(self._C.shape), np.array(self._direct))
        while steps > 0 and state.final is None:
            _, state = self.run(state, min(steps, _REPLAYED_AT_ONCE))
            steps -= _REPLAYED_AT_ONCE
        return state

    def run(self, state: Growth, steps: int) -> tuple[Array, Growth]:
        """The (outputs, steps) deviations, or (outputs, 1) once they are constant."""
        if state.final is not None:
            return state.final, state
        rows, peaks, built = (np.array(part, order="C") for part in state[:3])
        variance = np.empty((len(built), steps))
        done = kernels("estimation").grow_error(*self._columns, rows, peaks, built, variance)
        final = np.sqrt(built)[:, None] if done else None
        return np.sqrt(variance, out=variance), Growth(rows, peaks, built, final)
