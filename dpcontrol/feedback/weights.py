"""The weights of a quadratic cost over a population.

A broadcast moves identical participants alike, so it steers their total and not their spread
about their mean. The cost is a sum of one term for each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array, finite_array
from ..linear.algebra import block_diagonal
from ..queries import StateQuery

_ROUNDING = 1e-10  # How far from symmetric or semidefinite a weight may be, over its size.


class Weights(NamedTuple):
    """The matrices of the quadratic cost.

    Attributes
    ----------
    totals : array
        Weighs the queries' total states, stacked.
    spreads : list of array
        For each query, weighs how far each participant's state is from their mean.
    control, tracking, integral : array
        Weigh the control, the error of the output z, and the running sum of that error.
    """

    totals: Array
    spreads: list[Array]
    control: Array
    tracking: Array
    integral: Array

    @property
    def weighs_outputs(self) -> bool:
        return bool(self.tracking.any() or self.integral.any())


def checked_weights(
    queries: Sequence[StateQuery], Q: Any, R: Any, tracking: Any, integral: Any, controls: int
) -> Weights:
    """Read the weights in any form that `private_lqg` takes."""
    R = _weight("R", R, controls, "one row for each control")
    if not np.linalg.eigvalsh(R)[0] > 0:
        raise ValueError("R must be positive definite, so that every control has a price")
    outputs = len(queries[0].L), "one row for each row of the query's L"
    tracking = _weight("tracking", tracking, *outputs)
    integral = _weight("integral", integral, *outputs)
    return Weights(*_state_weights(queries, Q), R, tracking, integral)


def root_of(weight: Array) -> Array:
    """Independent rows F with ``F' F = weight``."""
    sizes = np.sqrt(np.maximum(weight.diagonal(), 0))
    safe = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(weight / np.outer(safe, safe))
    kept = values > 1e-14 * len(values)
    return (vectors[:, kept] * np.sqrt(values[kept])).T * sizes


def _state_weights(queries: Sequence[StateQuery], Q: Any) -> tuple[Array, list[Array]]:
    """The weights of the totals and of the spreads."""
    entries = [finite_array("Q", entry) for entry in Q] if isinstance(Q, list | tuple) else []
    if entries and all(entry.ndim != 1 for entry in entries):
        if len(entries) != len(queries):
            raise ValueError(f"Q lists {len(entries)} weights, for {len(queries)} queries")
    else:
        Q, everyone = finite_array("Q", Q), sum(query.count * query.nstates for query in queries)
        if Q.shape == (everyone, everyone):
            return _split(_weight("Q", Q, everyone, ""), queries)
        entries = [Q] * len(queries)
    rows = "one row for each state of one participant, or of all participants in order"
    pairs = [(_weight("Q", W, q.nstates, rows), q) for W, q in zip(entries, queries, strict=True)]
    return block_diagonal([W / q.count for W, q in pairs]), [W for W, _ in pairs]


def _split(Q: Array, queries: Sequence[StateQuery]) -> tuple[Array, list[Array]]:
    """The weights of the totals and of the spreads, from that of all participants' states."""
    summing = block_diagonal([np.tile(np.eye(query.nstates), query.count) for query in queries])
    averaging = summing / summing.sum(axis=1, keepdims=True)
    totals = averaging @ Q @ averaging.T
    rebuilt, spreads, first = summing.T @ totals @ summing, [], 0
    for query in queries:
        size, count = query.nstates, query.count
        kind = slice(first, first + size * count)
        blocks = Q[kind, kind].reshape(count, size, count, size)
        spreads.append(blocks[0, :, 0] - blocks[0, :, -1])
        rebuilt[kind, kind] += np.kron(np.eye(count) - 1 / count, spreads[-1])
        first = kind.stop
    sizes = np.sqrt(np.abs(np.diag(Q)))
    if (np.abs(rebuilt - Q) > _ROUNDING * np.outer(sizes, sizes)).any():
        raise ValueError(
            "Q weighs the participants of one query differently; give those their own queries"
        )
    return totals, spreads


def _weight(name: str, value: Any, size: int, rows: str) -> Array:
    matrix = finite_array(name, value)
    if matrix.size == 1 and (size == 1 or not matrix.ndim):
        matrix = matrix.item() * np.eye(size)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must be a number or a square matrix with "
            f"{rows}, such as ({size}, {size})"
        )
    tolerance = _ROUNDING * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance or np.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    return (matrix + matrix.T) / 2
