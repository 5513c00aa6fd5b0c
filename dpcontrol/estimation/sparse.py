"""Running a fixed linear system, skipping its zeros."""

import numpy as np
import scipy.sparse

from ..core.checks import Array
from ..core.compiler import kernels
from ..core.systems import Matrices


def compressed(matrix: object) -> tuple[Array, Array, Array]:
    """Where each row starts, and the columns and values of the entries that are not zero."""
    rows = scipy.sparse.csr_array(matrix)
    rows.eliminate_zeros()
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data


class SparseSystem:
    def __init__(self, system: Matrices) -> None:
        self._outputs = len(system.C)
        self.rows = compressed(np.block([[system.A, system.B], [system.C, system.D]]))

    def run(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """The (outputs, time) response to (inputs, time), and the state after it."""
        state, outputs = state.copy(), np.empty((self._outputs, inputs.shape[1]))
        kernels("estimation").run_filter(*self.rows, state, np.ascontiguousarray(inputs), outputs)
        return outputs, state
