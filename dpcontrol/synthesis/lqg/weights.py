"""The weights of a quadratic cost over a population.

A broadcast moves identical participants alike, so it steers their total and not their spread
about their mean. The cost is a sum of one term for each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, finite_array
from ...linear.algebra import block_diagonal
from ...queries import StateQuery

_ROUNDING = 1e-10  # How far from symmetric or semidefinite a weight may be, over its size.


class Weights(NamedTuple):
    """For the queries' total states, stacked; for each query's spread; and for the control."""

    totals: Array
    spreads: list[Array]
    control: Array

    def cost_of(self, states: Sequence[Array], control: Array) -> float:
        """``x' Q x + u' R u``, given each query's (participants, states)."""
        totals = [each.sum(axis=0) for each in states]
        stacked = np.concatenate(totals)
        cost = stacked @ self.totals @ stacked + control @ self.control @ control
        for each, total, weight in zip(states, totals, self.spreads, strict=True):
            if len(each) > 1:
                spread = each - total / len(each)
                cost += np.vdot(spread @ weight, spread)
        return float(cost)


def checked_weights(queries: Sequence[StateQuery], Q: Any, R: Any, controls: int) -> Weights:
    """Read `Q` and `R` in any form that `private_lqg` takes."""
    R = _weight("R", R, controls, "one row for each known input")
    if not np.linalg.eigvalsh(R)[0] > 0:
        raise ValueError("R must be positive definite, so that every control has a price")
    entries = [finite_array("Q", entry) for entry in Q] if isinstance(Q, list | tuple) else []
    if entries and all(entry.ndim != 1 for entry in entries):
        if len(entries) != len(queries):
            raise ValueError(f"Q lists {len(entries)} weights, for {len(queries)} queries")
    else:
        Q, everyone = finite_array("Q", Q), sum(query.count * query.nstates for query in queries)
        if Q.shape == (everyone, everyone):
            return Weights(*_split(_weight("Q", Q, everyone, ""), queries), R)
        entries = [Q] * len(queries)
    rows = "one row for each state of one participant, or of all participants in order"
    pairs = [(_weight("Q", W, q.nstates, rows), q) for W, q in zip(entries, queries, strict=True)]
    return Weights(block_diagonal([W / q.count for W, q in pairs]), [W for W, _ in pairs], R)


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
