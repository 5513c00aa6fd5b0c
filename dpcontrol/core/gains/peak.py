"""An upper bound on the H-infinity norm, proposed in floats and proved in balls.

For a stable system, any symmetric P with

    [A B]' P [A B] - diag(P, 0) + [C D]' [C D] - diag(0, gamma^2 I)  negative definite

shows that the norm is below gamma (the bounded-real lemma). Only `_proves` has to be right; the
rest searches for gamma and P.
"""

import math

import numpy as np
from flint import arb, arb_mat

from ...hints.peak import estimate_peak, propose_storage
from ..balls import above, cholesky, enclose, midpoints
from ..systems import Matrices

_MARGINS = (2e-8, 2e-7, 8e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)


def peak_gain(
    A: arb_mat,
    B: arb_mat,
    C: arb_mat,
    D: arb_mat,
    observability: arb_mat,
    spread: list[arb],
    size: arb,
) -> float:
    """Bound the norm of a system known to be stable; infinity if no proof is found.

    The last three arguments only choose coordinates and units: the observability Gramian, the
    diagonal of the controllability Gramian, and the H2 norm.
    """
    C, D = C / size, D / size
    if A.nrows():
        # Where the Gramian is the identity, even a companion form is well conditioned.
        weight = (observability / (size * size)).mid()
        for index, variance in enumerate(spread):
            weight[index, index] += (2.0**-70 / variance).mid() if variance > 0 else 1
        factor = cholesky(weight.mid())
        if factor is None:
            return math.inf
        forward = factor.transpose().mid()
        back = forward.inv(nonstop=True)
        A, B, C = forward * A * back, forward * B, C * back

    near = Matrices(*map(midpoints, (A, B, C, D)))
    if not all(np.isfinite(matrix).all() for matrix in near):
        return math.inf
    with np.errstate(all="ignore"):
        try:
            estimate, state_gain = estimate_peak(near)
        except np.linalg.LinAlgError:
            return math.inf
        for margin in _MARGINS if A.nrows() else (1e-14, *_MARGINS):
            gamma = estimate * (1 + margin)
            slack = margin / 4 / max((state_gain / estimate) ** 2, 1.0)
            storage = propose_storage(near, estimate * (1 + margin / 2), slack)
            if storage is not None and _proves(A, B, C, D, enclose(storage), gamma):
                return above(size * gamma)
    return math.inf


def _proves(A: arb_mat, B: arb_mat, C: arb_mat, D: arb_mat, P: arb_mat, gamma: float) -> bool:
    both = np.eye(B.nrows() + B.ncols())
    state, signal = enclose(both[: B.nrows()]), enclose(both[B.nrows() :])
    update, output = A * state + B * signal, C * state + D * signal
    supplied = state.transpose() * P * state + signal.transpose() * signal * gamma * gamma
    used = update.transpose() * P * update + output.transpose() * output
    return cholesky(supplied - used) is not None
