"""Taking a filter apart where its inputs and outputs are unrelated, and joining the factors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ...core.systems import Matrices
from ...linear.algebra import block_diagonal
from .candidate import Factorization
from .realization import scaled, transposed


class Subsystem(NamedTuple):
    """The system that alone links these inputs to these outputs."""

    sys: Matrices
    inputs: NDArray[np.intp]
    outputs: NDArray[np.intp]


def independent_subsystems(F: Matrices) -> list[Subsystem]:
    """The diagonal blocks of F, in any order of its signals, without those that are zero."""
    A, B, C, D = F
    states, (outputs, inputs) = len(A), D.shape
    # The nodes are the states, the outputs and the inputs.
    links = np.zeros((states + outputs + inputs,) * 2, dtype=bool)
    links[:-inputs, :states], links[:-inputs, -inputs:] = np.vstack([A, C]), np.vstack([B, D])
    count, labels = connected_components(scipy.sparse.csr_array(links), directed=False)
    subsystems = []
    for label in range(count):
        x, y, u = map(np.flatnonzero, np.split(labels == label, [states, -inputs]))
        if len(y) and len(u):
            sys = Matrices(A[np.ix_(x, x)], B[np.ix_(x, u)], C[np.ix_(y, x)], D[np.ix_(y, u)])
            subsystems.append(Subsystem(sys, u, y))
    return subsystems


def joined(
    F: Matrices, subsystems: Sequence[Subsystem], factors: Sequence[Factorization]
) -> tuple[Matrices, Matrices]:
    """The G and H of F. One noise level serves them all, so each prefilter gets the gain 1."""
    outputs, inputs = F.D.shape
    before = [scaled(each.prefilter, 1 / each.gain) for each in factors]
    after = [transposed(scaled(each.postfilter, each.gain)) for each in factors]
    return (
        _diagonal(before, [subsystem.inputs for subsystem in subsystems], inputs),
        transposed(_diagonal(after, [subsystem.outputs for subsystem in subsystems], outputs)),
    )


def _diagonal(systems: list[Matrices], inputs: list[NDArray[np.intp]], width: int) -> Matrices:
    """Each system has its own outputs, and reads its `inputs` among `width`."""
    A, B, C, D = map(block_diagonal, zip(*systems, strict=True))
    pick = np.eye(width)[np.concatenate(inputs)]
    return Matrices(A, B @ pick, C, D @ pick)
