"""Ball arithmetic, through Arb.

A ball is a midpoint and a radius that provably contain the exact result. A comparison is true
only if it holds for every point of the ball, so too little precision can loosen a bound or fail
a proof, but cannot make either wrong.
"""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx
from numpy.typing import NDArray

from .checks import Array

# python-flint has one precision for the whole process, so threads take turns. A fork waits for its
# turn too, or the child would inherit a lock that no thread of its own can release.
_TURN = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_TURN.acquire,
        after_in_parent=_TURN.release,
        after_in_child=_TURN._at_fork_reinit,  # type: ignore[attr-defined]
    )


@contextlib.contextmanager
def precision(bits: int = 128) -> Iterator[None]:
    """Work with this many bits, and then restore the caller's precision."""
    with _TURN, ctx.workprec(bits):
        yield


def above(ball: arb) -> float:
    """The nearest float that is at least every point of `ball`."""
    if not ball.is_finite():
        return math.inf
    with precision():
        end = ball.upper()
    number = float(end)
    return number if arb(number) >= end else math.nextafter(number, math.inf)


def product_above(first: float, second: float) -> float:
    """The product of two floats, rounded up."""
    with precision():
        return above(arb(first) * second)


def root(square: arb) -> arb:
    """An upper bound on the root of a non-negative number, even if its ball reaches below 0."""
    return square.abs_upper().sqrt()


def enclose(matrix: NDArray[Any]) -> arb_mat:
    """Balls around a matrix of floats or exact fractions."""
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def midpoints(matrix: arb_mat) -> Array:
    """Floats near `matrix`: good for proposals, never for proofs."""
    entries = [float(entry) for entry in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


def diagonal(matrix: arb_mat) -> list[arb]:
    return [matrix[index, index] for index in range(matrix.nrows())]


def frobenius(matrix: arb_mat) -> arb:
    """An upper bound on the Frobenius norm, and so on the spectral norm."""
    return root(sum((entry * entry for entry in matrix.entries()), arb(0)))


def cholesky(matrix: arb_mat) -> arb_mat | None:
    """The lower factor of a symmetric matrix, which proves it positive definite, or None."""
    size = matrix.nrows()
    rows: list[list[arb]] = []
    for entries in matrix.tolist():
        row: list[arb] = []
        for entry, earlier in zip(entries, rows, strict=False):
            row.append((entry - _dot(row, earlier)) / earlier[-1])
        pivot = entries[len(row)] - _dot(row, row)
        if not pivot > 0:
            return None
        rows.append([*row, pivot.sqrt()])
    return arb_mat([row + [arb(0)] * (size - len(row)) for row in rows])


def _dot(left: list[arb], right: list[arb]) -> arb:
    return sum((a * b for a, b in zip(left, right, strict=False)), arb(0))
