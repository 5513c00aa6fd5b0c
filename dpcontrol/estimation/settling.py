"""How many steps a transient takes to stay within 2%, as in `control.step_info`."""

import math

import numpy as np

from ..core.checks import Array
from ..core.systems import Matrices, connected
from ..linear.algebra import STABLE_RADIUS, gramian_factor, spectral_radius
from .errors import Estimation
from .trackers import Tracker
from .tracking import Belief, track
from .tracking.belief import next_review

THRESHOLD = 0.02
_STRIDE = 256
_MOST_STEPS = 10**7
_MOST_VARYING_STEPS = 10**5


def steps_to_forget(estimation: Estimation) -> float:
    """Steps until a wrong initial value of the wanted outputs has faded from the mean error."""
    slowest = 0.0
    for group in estimation.groups:
        state, last, step = group.wrong_start, 0, 0
        # An unknown start has no value to be wrong, so the steady filter's memory is given.
        if group.tracker and estimation.is_time_varying and not group.plant.unknown_start:
            state, last, step = _while_varying(group.tracker, group.belief, state)
        sizes = (
            _free_response(group.system.A, group.system.C, state, THRESHOLD)
            if state.any()
            else np.zeros(0)
        )
        later = _steps_above(sizes, THRESHOLD)
        slowest = max(slowest, step + later if later else last)
    return slowest


def _while_varying(tracker: Tracker, start: Belief, errors: Array) -> tuple[Array, int, int]:
    """Follow initial errors, by starting the filter at them and showing it nothing but zeros.

    Returns what is left of them, the last step at which one showed, and the steps that were run.
    """
    beliefs, last, step = [start._replace(mean=np.array(error)) for error in errors.T], 0, 0
    while step < _MOST_VARYING_STEPS:
        silence = np.zeros((tracker.dynamics.reading.shape[2], next_review(step) - step))
        sizes = np.zeros(silence.shape[1])
        for index, belief in enumerate(beliefs):
            report = np.zeros((4, len(beliefs), len(sizes)))
            beliefs[index] = track(tracker.dynamics, belief, silence, tracker.predictor, report)[0]
            sizes = np.maximum(sizes, np.abs(report[0]).max(axis=0))
        last = step + above if (above := int(_steps_above(sizes, THRESHOLD))) else last
        step, beliefs = step + len(sizes), [belief.merged() for belief in beliefs]
        if tracker.has_settled(beliefs[0]):
            break
        # A filter that learns a constant never settles, and never brings a faded error back.
        if sizes.max() < THRESHOLD / 2 and not beliefs[0].diffuse and step > 2 * len(errors):
            return errors[:, :0], last, step
    return np.column_stack([belief.mean for belief in beliefs]), last, step


def steps_to_follow(system: Matrices) -> float:
    """Steps until the step response stays near its final value, beside its largest distance."""
    A, B, C, _ = connected(system)
    if spectral_radius(A) >= STABLE_RADIUS:
        return math.inf
    state = np.linalg.solve(np.eye(len(A)) - A, B)
    final = np.abs(C @ state + system.D).max()
    early = max(final, np.abs(C @ state).max(), np.abs(C @ A @ state).max())
    sizes = _free_response(A, C, state, THRESHOLD * early)
    return _steps_above(sizes, THRESHOLD * (final if sizes is None else max(final, sizes.max())))


def _steps_above(sizes: Array | None, threshold: float) -> float:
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
