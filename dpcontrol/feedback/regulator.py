"""The control law for a known state: an LQR about the steady state that holds the reference.

    u = u_steady - gain (x - x_steady) - integral_gain s,      s+ = s + F (z - reference)

Here ``F' F`` is the weight `integral`, so that only the errors which it weighs are summed.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core.checks import Array
from ..core.errors import DesignError
from ..linear.algebra import block_diagonal, state_scales
from ..linear.covariances import covariance_factor
from ..linear.kalman import hidden_unstable_mode, steady_kalman
from ..linear.models import Model, visible_part
from .problem import Problem
from .weights import root_of

_NEGLIGIBLE = 1e-10  # A steady gain below this share of its terms is rounding.
_DRIFTING = 1 + 1e-5  # A repeated pole on the unit circle computes as a cluster within this.


class Regulator(NamedTuple):
    """The matrices of that law.

    Attributes
    ----------
    summed : array
        F. It has no rows without integral action.
    curvature : array
        A control that is off by e raises the cost by ``e' curvature e``.
    steady_state, steady_control : array
        From the disturbances and the reference, stacked, to `x_steady` and `u_steady`.
    follows : bool
        Whether the control can move the output's steady value at all.
    ignores_modes : bool
        Whether some modes that nothing weighs are left to drift.
    """

    gain: Array
    integral_gain: Array
    summed: Array
    curvature: Array
    steady_state: Array
    steady_control: Array
    follows: bool
    ignores_modes: bool


def regulator_of(problem: Problem) -> Regulator:
    forward = _regulated_part(problem)
    back, states = np.linalg.pinv(forward), len(forward)
    A, Bu, L = forward @ problem.A @ back, forward @ problem.Bu, problem.L @ back
    weight, summed = back.T @ problem.state_weight @ back, root_of(problem.weights.integral)
    steady, held = _steady_states(problem, forward, back)
    if len(summed) and np.linalg.matrix_rank(summed @ held) < len(summed):
        raise DesignError(
            "integral weighs outputs that no constant control can hold at every reference: there "
            "are more of them than controls, or their steady gain is zero; give those a zero "
            "in the matrix integral, and weigh them with tracking"
        )
    sums = np.eye(len(summed))
    gain, curvature = _lqr(
        np.block([[A, np.zeros((states, len(sums)))], [summed @ L, sums]]),
        np.pad(Bu, [(0, len(sums)), (0, 0)]),
        block_diagonal([weight, sums]),
        problem.weights.control,
    )
    if not (gain.any() or (problem.weights.weighs_outputs and held.any())):
        raise DesignError(
            "the best control is zero, as no feedback lowers this cost; check Q and tracking"
        )
    return Regulator(
        gain[:, :states] @ forward,
        gain[:, states:],
        summed,
        curvature,
        back @ steady[:states],
        steady[states:],
        bool(held.any()),
        states < len(problem.A),
    )


def _regulated_part(problem: Problem) -> Array:
    """The map from x to the states that are regulated.

    To hold a speed, the position has to drift. So where the outputs are weighed, modes on the unit
    circle that nothing weighs are left alone. Modes that grow faster are always stabilised.
    """
    A, weighed = problem.A, root_of(problem.weights.totals)
    shown = np.vstack([weighed, problem.L])
    model = Model(A, problem.Bu, shown, shown @ problem.Bu, problem.L)
    mode = hidden_unstable_mode(model) if problem.weights.weighs_outputs else None
    if mode is None or abs(mode) > _DRIFTING:
        return np.eye(len(A))
    return visible_part(problem.totals._replace(model=model))[1]


def _lqr(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """The LQR gain and ``R + B' P B``, from the Kalman filter of the dual system."""
    state, control = covariance_factor(Q), covariance_factor(R)
    noise = np.pad(state, [(0, 0), (0, len(control))]), np.pad(control, [(0, 0), (len(state), 0)])
    dual = Model(A.T, noise[0], B.T, noise[1], B.T)
    try:
        regulator = steady_kalman(dual) if hidden_unstable_mode(dual) is None else None
    except DesignError:
        regulator = None
    if regulator is None:
        raise DesignError(
            "the population is not stabilisable: the control cannot move an unstable mode, or "
            "barely can. One broadcast cannot keep like unstable participants together; include "
            "each participant's local feedback in its model. For a constant load, leave its state "
            "out of the model and use integral="
        )
    return regulator.gain.T, regulator.innovation


def _steady_states(problem: Problem, forward: Array, back: Array) -> tuple[Array, Array]:
    """The map from [d, reference] to the steady [x, u], and the directions in which z can be held.

    Among all steady states, it takes those nearest to the reference as `integral` weighs the
    outputs, then as `tracking` does, and of any that remain the cheapest under `Q` and `R`.
    """
    weights, A, L = problem.weights, forward @ problem.A @ back, problem.L @ back
    Bu, Bd, outputs = forward @ problem.Bu, forward @ problem.Bd, len(L)
    # In units that make the states and the effects of the controls comparable.
    scales = state_scales(A, Bu, L)[:, None]
    effects = np.linalg.norm(Bu / scales, axis=0)
    units = np.concatenate([scales[:, 0], 1 / np.where(effects > 0, effects, 1)])
    balance = np.hstack([np.eye(len(A)) - A, -Bu]) * units / scales
    steady = np.linalg.pinv(balance) @ np.pad(Bd / scales, [(0, 0), (0, outputs)])
    free = scipy.linalg.null_space(balance)

    z = np.pad(L, [(0, 0), (0, Bu.shape[1])]) * units
    reference = np.eye(outputs, steady.shape[1], Bd.shape[1])
    held = z @ free * (np.abs(z @ free) > _NEGLIGIBLE * np.linalg.norm(z, axis=1, keepdims=True))
    nearness = [weights.integral, weights.tracking] if weights.weighs_outputs else [np.eye(outputs)]
    aims = [(root @ z, root @ reference) for root in map(root_of, nearness)]
    price = block_diagonal([root_of(back.T @ weights.totals @ back), root_of(weights.control)])
    for rows, wanted in [*aims, (price * units, 0.0)]:
        if not (len(rows) and free.size):
            continue
        left, gains, right = np.linalg.svd(rows @ free)
        rank = np.count_nonzero(gains > _NEGLIGIBLE * np.linalg.norm(rows))
        inverse = (right[:rank].T / gains[:rank]) @ left[:, :rank].T
        steady, free = steady + free @ inverse @ (wanted - rows @ steady), free @ right[rank:].T
    return units[:, None] * steady, held
