"""Running what follows the noise: a postfilter, time-varying at first if it is a Kalman filter."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..core.checks import Array
from ..core.compiler import kernels
from ..core.systems import Matrices
from ..linear.algebra import parallel
from .postfilters import Transient, kalman_inputs

_SCHEDULE_ENTRIES = 2**18


class PostState(NamedTuple):
    """The filter's state, and its prediction covariances while they still change."""

    state: Array
    covariances: tuple[Array, ...]


class Postprocessor:
    """Runs `system`. The states of the `transients` come first in it, in order."""

    def __init__(
        self, system: Matrices, initial: Array | None = None, transients: Sequence[Transient] = ()
    ) -> None:
        self.system, self.transients = system, tuple(transients)
        self._initial = np.zeros(len(system.A)) if initial is None else initial
        rows = scipy.sparse.csr_array(np.block([[system.A, system.B], [system.C, system.D]]))
        self._rows = rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data
        # The gains depend on no data, so later releases reuse the first of them.
        self._schedule: dict[bytes, tuple[list[Matrices], tuple[Array, ...]]] = {}
        self._size = rows.shape[0] * rows.shape[1]

    def start(self) -> PostState:
        covariances = (transient.plant.covariance for transient in self.transients)
        return PostState(self._initial, tuple(P for P in covariances if P is not None))

    def run(self, before: PostState, inputs: Array) -> tuple[Array, PostState]:
        """The (outputs, time) response to (inputs, time), and the state after it."""
        state, covariances, step = before.state.copy(), before.covariances, 0
        outputs = np.empty((len(self.system.C), inputs.shape[1]))
        while covariances and step < inputs.shape[1]:
            filters, covariances = self._advance(covariances)
            now, first = inputs[:, step].copy(), 0
            outputs[:, step] = 0
            for A, B, C, D in filters:
                part = state[first : (first := first + len(A))]
                outputs[:, step] += C @ part + D @ now
                part[:] = A @ part + B @ now
            step += 1
        kernels("estimation").run_filter(*self._rows, state, inputs, outputs, step)
        return outputs, PostState(state, covariances)

    def systems(self) -> Iterator[Matrices]:
        """The system that runs at each step, for ever."""
        covariances = self.start().covariances
        while covariances:
            filters, covariances = self._advance(covariances)
            yield parallel(filters)
        yield from itertools.repeat(self.system)

    def _advance(self, covariances: tuple[Array, ...]) -> tuple[list[Matrices], tuple[Array, ...]]:
        """This step's Kalman filters, and the next covariances unless all have settled."""
        key = b"".join(covariance.tobytes() for covariance in covariances)
        if key in self._schedule:
            return self._schedule[key]
        filters, following = [], []
        for transient, covariance in zip(self.transients, covariances, strict=True):
            estimator, _, covariance = transient.advance(covariance)
            width = self.system.D.shape[1] - transient.plant.Bu.shape[1]
            filters.append(kalman_inputs(estimator, transient.plant, transient.rows, width))
            following.append(covariance)
        settled = all(map(Transient.has_settled, self.transients, following))
        advanced = filters, () if settled else tuple(following)
        if len(self._schedule) * (self._size + 256) < _SCHEDULE_ENTRIES:
            self._schedule[key] = advanced
        return advanced
