"""Guesses at a system's H-infinity norm, and at a storage matrix that could prove it."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import slycot
from numpy.typing import NDArray

Array = NDArray[Any]
Matrices = tuple[Array, Array, Array, Array]


def propose_storage(system: Matrices, gamma: float, slack: float) -> Array | None:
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


def estimate_peak(system: Matrices) -> tuple[float, float]:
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
