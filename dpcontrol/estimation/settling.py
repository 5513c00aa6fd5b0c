"""How many steps a transient takes to stay within 2%, as in `control.step_info`."""

import math

import numpy as np

from ..core.checks import Array
from ..core.systems import Matrices, connected
from ..linear.algebra import STABLE_RADIUS, gramian_factor, spectral_radius

THRESHOLD = 0.02
_STRIDE = 256
_MOST_STEPS = 10**7


def steps_to_forget(system: Matrices, states: Array) -> float:
    """Steps until the response from each column of `states`, which starts near 1, stays small."""
    if not states.any():
        return 0
    return steps_above(_free_response(system.A, system.C, states, THRESHOLD), THRESHOLD)


def steps_to_follow(system: Matrices) -> float:
    """Steps until the step response stays near its final value, beside its largest distance."""
    A, B, C, _ = connected(system)
    if spectral_radius(A) >= STABLE_RADIUS:
        return math.inf
    state = np.linalg.solve(np.eye(len(A)) - A, B)
    final = np.abs(C @ state + system.D).max()
    early = max(final, np.abs(C @ state).max(), np.abs(C @ A @ state).max())
    sizes = _free_response(A, C, state, THRESHOLD * early)
    return steps_above(sizes, THRESHOLD * (final if sizes is None else max(final, sizes.max())))


def steps_above(sizes: Array | None, threshold: float) -> float:
    return math.inf if sizes is None else int(np.flatnonzero(sizes > threshold).max(initial=-1)) + 1


def _free_response(A: Array, C: Array, state: Array, floor: float) -> Array | None:
    """The largest output at each step, until no later one can exceed `floor`; None if never."""
    energy = gramian_factor(A.T, C.T)
    if energy is None:
        return None
    rows, power = C, A
    while len(rows) < _STRIDE * len(C):
        rows, power = np.vstack([rows, rows @ power]), power @ power
    sizes = []
    for _ in range(_MOST_STEPS // _STRIDE):
        sizes.append(np.abs(rows @ state).reshape(_STRIDE, -1).max(axis=1))
        state = power @ state
        if np.linalg.norm(energy.T @ state) <= floor:
            return np.concatenate(sizes)
    return None
