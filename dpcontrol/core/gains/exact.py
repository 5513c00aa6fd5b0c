"""Gains of systems in which a pole is cancelled, decided in exact fractions.

A product of floats would move a zero off the pole that it is meant to cancel, or onto one that it
misses. Every float is a fraction, so here nothing is rounded before the ball arithmetic.
"""

import math

import numpy as np
from flint import fmpq, fmpq_mat

from ..checks import Array
from ..systems import Matrices, connected
from .bounds import gain_of
from .response import ImpulseResponse

_MOST_REDUCED = 60  # States. The fractions grow with their number.


def exact_series(first: Matrices, second: Matrices) -> Matrices:
    """`first` followed by `second`, in fractions."""
    (A, B, C, D), (F, G, H, K) = _in_fractions(first), _in_fractions(second)
    corner = np.full((len(A), len(F)), fmpq(0))
    joint = np.vstack([np.hstack([A, corner]), np.hstack([G @ C, F])])
    return Matrices(joint, np.vstack([B, G @ D]), np.hstack([K @ C, H]), K @ D)


def gain_after_cancelling(system: Matrices, horizon: int | None = None) -> float:
    """An upper bound on the l2 gain from rest, which modes that cancel exactly do not affect."""
    system, inputs = connected(system), np.eye(system.D.shape[1])
    response = ImpulseResponse(system, inputs, None)
    if not response.bounded:
        response = ImpulseResponse(minimal(system), inputs, horizon)
    return gain_of(response, 2) if response.bounded else math.inf


def minimal(system: Matrices) -> Matrices:
    """The same response, without the modes that the inputs miss or the outputs do not show.

    A large system comes back as it is.
    """
    if len(system.A) > _MOST_REDUCED:
        return system
    return _dual(_observable(_dual(_observable(_in_fractions(system)))))


def _observable(system: Matrices) -> Matrices:
    """Take ``O x`` as the state, where the rows of O span those of C, C A, C A^2, ...

    O is in reduced row echelon form, so a row in that span is its entries at the pivots times O.
    """
    A, B, C, D = system
    if not len(A):
        return system
    power, step, entries = _as_flint(C), _as_flint(A), []
    for _ in range(len(A)):
        entries += power.entries()
        power = power * step
    echelon, rank = fmpq_mat(len(A) * len(C), len(A), entries).rref()
    rows = np.array(echelon.entries(), object).reshape(-1, len(A))[:rank]
    pivots = np.argmax(rows != 0, axis=1)
    return Matrices(rows @ A[:, pivots], rows @ B, C[:, pivots], D)


def _dual(system: Matrices) -> Matrices:
    A, B, C, D = system
    return Matrices(A.T, C.T, B.T, D.T)


def _in_fractions(system: Matrices) -> Matrices:
    return Matrices(*map(np.frompyfunc(_fraction, 1, 1), system))


def _fraction(entry: fmpq | float) -> fmpq:
    return entry if isinstance(entry, fmpq) else fmpq(*entry.as_integer_ratio())


def _as_flint(matrix: Array) -> fmpq_mat:
    return fmpq_mat(*matrix.shape, matrix.ravel().tolist())
