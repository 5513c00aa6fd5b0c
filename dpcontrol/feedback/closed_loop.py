"""The loop once the filter has settled, as linear systems, and what it costs."""

import math
from typing import NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.errors import DesignError
from ..core.systems import Matrices
from ..linear.algebra import h2_squared, observable_rows, state_scales
from ..linear.covariances import covariance_factor
from .error_meter import ErrorMeter
from .observer import Observer
from .problem import Problem
from .regulator import Regulator


class ClosedLoop(NamedTuple):
    """The `controller` from the channel to the control, and the loop from its noises to the
    `weighted` states and controls and to the `control`. Limits are left out."""

    controller: Matrices
    weighted: Matrices
    control: Matrices

    def control_deviations(self) -> Array:
        """The standard deviation of each control about its steady value."""
        A, B, C, D = self.control
        return np.sqrt([h2_squared(Matrices(A, B, C[[at]], D[[at]])) for at in range(len(C))])

    def cost(self) -> float:
        """The squared H2 norm, which holds for correlated noises too."""
        if not math.isfinite(cost := h2_squared(self.weighted)):
            raise DesignError(
                "the closed loop is too near instability to compute its cost; weigh every unstable "
                "state in Q, or rescale the model"
            )
        return cost


def closed_loop(
    problem: Problem, regulator: Regulator, observer: Observer, meter: ErrorMeter | None
) -> ClosedLoop:
    controller = Ak, Bk, Ck, Dk = _controller(regulator, observer, meter)
    A, B, C, D, _ = problem.totals.model
    # Each signal as a matrix times [totals, controller's state, plant noise, privacy noise].
    sizes = [len(A), len(Ak), B.shape[1], len(observer.levels)]
    x, xk, w, v = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    channel = observer.mixing @ (C @ x + D @ w) + observer.levels[:, None] * v
    u = Ck @ xk + Dk @ channel
    following = np.vstack([A @ x + B @ w + problem.Bu @ u, Ak @ xk + Bk @ channel])
    roots = (covariance_factor(each).T for each in (problem.state_weight, problem.weights.control))
    weighted = np.vstack([root @ signal for root, signal in zip(roots, (x, u), strict=True)])

    def system(outputs: Array) -> Matrices:
        whole = Matrices(
            *np.hsplit(following, [len(A) + len(Ak)]), *np.hsplit(outputs, [len(following)])
        )
        return _observable_part(whole) if regulator.ignores_modes else whole

    return ClosedLoop(controller, system(weighted), system(u))


def _controller(regulator: Regulator, observer: Observer, meter: ErrorMeter | None) -> Matrices:
    """Its states are the filter's prediction and then the running sums."""
    (A, B, C, D), controls = observer.kalman.steady_system, len(regulator.gain)
    sizes = [len(A), len(regulator.summed), len(observer.levels)]
    x, sums, channel = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    u = C[:controls] @ x + D[:controls] @ channel - regulator.integral_gain @ sums
    signals = np.vstack([x, channel])
    measured = 0 if meter is None else meter.errors[:, : len(signals)] @ signals
    following = np.vstack([A @ x + B @ channel + observer.drive @ u, sums + measured])
    return Matrices(*np.hsplit(following, [len(following)]), *np.hsplit(u, [len(following)]))


def _observable_part(system: Matrices) -> Matrices:
    A, B, C, D = system
    scales = state_scales(A, B, C)
    rows = observable_rows(A / scales[:, None] * scales, C * scales, tolerance=1e-9)
    forward, back = rows / scales, (rows * scales).T
    return Matrices(forward @ A @ back, forward @ B, C @ back, D)


def spread_cost(problem: Problem) -> float:
    """The cost of the differences between identical participants, which no broadcast changes."""
    cost = 0.0
    pairs = zip(problem.queries, problem.weights.spreads, strict=True)
    for index, (query, weight) in enumerate(pairs):
        if query.count > 1:
            (A, B, *_), shared = query.participant.model, query.participant.shared
            B = B[:, : B.shape[1] - shared]
            spread = Matrices(A, B, covariance_factor(weight).T, np.zeros_like(B))
            cost += (query.count - 1) * h2_squared(spread)
        if not math.isfinite(cost):
            raise DesignError(
                f"the participants of query {index} are unstable and get the same control, so "
                "they drift apart and the cost is unbounded; include their local feedback in the "
                "model, or weigh only their total, with Q=0 and tracking="
            )
    return cost
