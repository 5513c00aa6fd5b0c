"""How the error of a fixed linear filter builds up from the first step."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.checks import Array
from ..core.compiler import kernels
from ..core.systems import Matrices
from .sparse import compressed

_REPLAYED_AT_ONCE = 2**20  # Entries of the covariance.


class Growth(NamedTuple):
    """The state of an `ErrorGrowth` after so many `steps`; `kernels.grow_error` has the arrays.

    Once the error has stopped changing, `final` is its std, and the steps are no longer counted.
    """

    rows: Array
    peaks: Array
    built: Array
    steps: int = 0
    final: Array | None = None


class ErrorGrowth:
    """The size of the summed outputs of independent `systems` under unit white noise.

    Each starts from a random state, whose covariance has the given factor.
    """

    def __init__(self, systems: Sequence[Matrices], factors: Sequence[Array]) -> None:
        self._C = np.hstack([system.C for system in systems])
        self._D = np.hstack([system.D for system in systems])
        outputs, states = self._C.shape
        A, B, F = (
            scipy.sparse.block_diag([scipy.sparse.coo_array(part) for part in parts], format="csr")
            for parts in ([each.A for each in systems], [each.B for each in systems], factors)
        )
        width = max(B.shape[1], F.shape[1])
        B.resize(states, width)
        F.resize(states, width)
        self._columns = compressed(scipy.sparse.hstack([A, B, F]).T)
        self._diagonal = np.column_stack([np.arange(outputs, dtype=np.int64)] * 2)

    def start(self, steps: int = 0) -> Growth:
        """The state after `steps` steps."""
        state, done = self._replayed(self._diagonal, np.sum(self._D**2, axis=1), steps)
        return state._replace(final=np.sqrt(state.built)[:, None]) if done else state

    def run(self, state: Growth, steps: int) -> tuple[Array, Growth]:
        """The (outputs, steps) standard deviations, or (outputs, 1) once they are constant."""
        if state.final is not None:
            return state.final, state
        variance, state, done = self._advanced(self._diagonal, state, steps)
        if done:
            state = state._replace(final=np.sqrt(state.built)[:, None])
        return np.sqrt(variance, out=variance), state

    def covariance(self, state: Growth, steps: int) -> Array:
        """The (outputs, outputs, steps) covariance. A state has only variances, so this replays."""
        outputs = len(self._C)
        pairs = np.array(np.indices((outputs, outputs)).reshape(2, -1).T, np.int64, order="C")
        before, _ = self._replayed(pairs, (self._D @ self._D.T).ravel(), state.steps)
        return self._advanced(pairs, before, steps)[0].reshape(outputs, outputs, steps)

    def _replayed(self, pairs: Array, direct: Array, steps: int) -> tuple[Growth, bool]:
        state, done = Growth(self._C, np.zeros(self._C.shape), direct), False
        while state.steps < steps and not done:
            more = min(steps - state.steps, _REPLAYED_AT_ONCE // len(pairs) + 1)
            _, state, done = self._advanced(pairs, state, more)
        return state, done

    def _advanced(self, pairs: Array, state: Growth, steps: int) -> tuple[Array, Growth, bool]:
        rows, peaks, built = (np.array(part, order="C") for part in state[:3])
        found = np.empty((len(pairs), steps))
        done = kernels("estimation").grow_error(*self._columns, pairs, rows, peaks, built, found)
        return found, Growth(rows, peaks, built, state.steps + steps), done
