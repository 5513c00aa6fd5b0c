"""Running what follows the noise: a postfilter, time-varying at first if it is a Kalman filter."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.checks import Array
from ..core.systems import Matrices
from ..linear.estimation import Transient, kalman_inputs


class PostState(NamedTuple):
    """The filter's state, and its prediction covariances while they still change."""

    state: Array
    covariances: tuple[Array, ...]


@functools.cache
def _run_filter() -> Callable[..., None]:
    from .compiled import run_filter

    return run_filter


class Postprocessor:
    """Runs `system`. The states of the `transients` come first in it, in order."""

    def __init__(
        self, system: Matrices, initial: Array | None = None, transients: Sequence[Transient] = ()
    ) -> None:
        self.system, self.transients = system, tuple(transients)
        self._initial = np.zeros(len(system.A)) if initial is None else initial
        rows = scipy.sparse.csr_array(np.block([[system.A, system.B], [system.C, system.D]]))
        self._rows = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data

    def start(self) -> PostState:
        covariances = (transient.plant.covariance for transient in self.transients)
        return PostState(self._initial, tuple(P for P in covariances if P is not None))

    def run(self, before: PostState, inputs: Array) -> tuple[Array, PostState]:
        """The (outputs, time) response to (inputs, time), and the state after it."""
        early = []
        while before.covariances and len(early) < inputs.shape[1]:
            output, before = self._varying_step(before, inputs[:, len(early)])
            early.append(output)
        inputs = np.ascontiguousarray(inputs[:, len(early) :])
        state, outputs = before.state.copy(), np.empty((len(self.system.C), inputs.shape[1]))
        _run_filter()(*self._rows, state, inputs, outputs)
        if early:
            outputs = np.hstack([np.transpose(early), outputs])
        return outputs, PostState(state, before.covariances)

    def _varying_step(self, before: PostState, inputs: Array) -> tuple[Array, PostState]:
        output, states, covariances, first = np.zeros(len(self.system.C)), [], [], 0
        for transient, covariance in zip(self.transients, before.covariances, strict=True):
            estimator, _, following = transient.advance(covariance)
            width = len(inputs) - transient.plant.Bu.shape[1]
            A, B, C, D = kalman_inputs(estimator, transient.plant, transient.rows, width)
            state = before.state[first : first + len(A)]
            output += C @ state + D @ inputs
            states.append(A @ state + B @ inputs)
            covariances.append(following)
            first += len(A)
        settled = all(map(Transient.has_settled, self.transients, covariances))
        return output, PostState(np.concatenate(states), () if settled else tuple(covariances))
