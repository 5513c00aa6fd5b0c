"""An upper bound on the H-infinity norm, proposed in floats and proved in balls.

For a stable system, any symmetric P with

    [A B]' P [A B] - diag(P, 0) + [C D]' [C D] - diag(0, gamma^2 I)  negative definite

shows that the norm is below gamma (the bounded-real lemma). Only `_proves` has to be right; the
rest searches for gamma and P.
"""

import math
import warnings

import numpy as np
import scipy.linalg
import scipy.optimize
import slycot
from flint import arb, arb_mat

from .balls import above, cholesky, enclose, midpoints
from .checks import Array
from .systems import Matrices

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
    with warnings.catch_warnings(action="ignore"):
        try:
            estimate, state_gain = _estimate(near)
        except np.linalg.LinAlgError:
            return math.inf
        for margin in _MARGINS if A.nrows() else (1e-14, *_MARGINS):
            gamma = estimate * (1 + margin)
            slack = margin / 4 / max((state_gain / estimate) ** 2, 1.0)
            storage = _storage(near, estimate * (1 + margin / 2), slack)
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


def _storage(system: Matrices, gamma: float, slack: float) -> Array | None:
    """Solve the bounded-real Riccati equation, with `slack` to make the inequality strict."""
    A, B, C, D = system
    if not len(A):
        return A
    B, D = B / gamma, D / gamma
    Q, R = C.T @ C + slack * np.eye(len(A)), D.T @ D - np.eye(B.shape[1])
    try:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=C.T @ D, balanced=False)
    except ValueError:
        return None
    return (P + P.T) / 2


def _estimate(system: Matrices) -> tuple[float, float]:
    """The largest gains that a search over frequency finds, to the output and to the state."""
    A, B, C, D = system
    states, (outputs, inputs) = len(A), D.shape
    if not states:
        return float(np.linalg.norm(D, 2)), 0.0
    T, U = scipy.linalg.schur(A, output="complex")
    into, out_of = U.conj().T @ B, C @ U

    def gains(angles: Array) -> tuple[Array, Array]:
        points = np.exp(1j * angles)[:, None]
        state = np.zeros((len(angles), states, inputs), dtype=complex)
        for row in reversed(range(states)):
            state[:, row] = (into[row] + T[row] @ state) / (points - T[row, row])
        return np.linalg.norm(out_of @ state + D, 2, (1, 2)), np.linalg.norm(state, axis=(1, 2))

    try:
        _, hint = slycot.ab13dd("D", "I", "N", "D", states, inputs, outputs, A, np.eye(states),
                                B, C, D, 1e-10)  # fmt: skip
    except ArithmeticError:
        hint = 0.0
    # SLICOT stops at once if its probes hit zeros, so a grid has the last word.
    grid = np.linspace(0, np.pi, 8 * states + 17)
    angles = np.unique([*grid, *np.abs(np.angle(np.diag(T))), min(hint, np.pi)])
    output_gains, state_gains = gains(angles)
    best = float(output_gains.max())
    if best > output_gains[np.searchsorted(angles, min(hint, np.pi))] * (1 + 1e-9):
        for index in np.argsort(output_gains)[-8:]:
            bounds = angles[max(index - 1, 0)], angles[min(index + 1, len(angles) - 1)]
            refined = scipy.optimize.minimize_scalar(
                lambda angle: -gains(np.array([angle]))[0][0],
                bounds=bounds,
                options={"xatol": 1e-12},
            )
            best = max(best, -float(refined.fun))
    return best, float(state_gains.max())
