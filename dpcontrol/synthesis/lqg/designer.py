"""LQG control of a population by a private broadcast (Degue and Le Ny, arXiv:1707.08919)."""

import math
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...core.budget import Budget, checked_budget
from ...core.checks import Array, frozen, whole
from ...core.errors import DesignError
from ...core.noise.bits import RandomBits, Seed, generator_from
from ...core.systems import Matrices
from ...data.responses import response
from ...linear.algebra import h2_squared
from ...linear.frozen import FrozenStateSpace, Immutable
from ...linear.kalman import hidden_unstable_mode, steady_kalman
from ...linear.models import Model, Plant, stacked, total_of
from ...linear.sampling import covariance_factor
from ...mechanism import Mechanism
from ...queries import Queries, StateQuery, as_queries
from ...runtime.files import FilePath
from ...runtime.stream import Stream
from ..two_stage import two_stage
from .loop import FedBack, fed_back
from .weights import Weights, checked_weights


def private_lqg(
    queries: StateQuery | Sequence[StateQuery],
    budget: Budget,
    Q: ArrayLike | Sequence[ArrayLike],
    R: ArrayLike,
) -> "PrivateController":
    """Steer a population by one broadcast control that reveals no participant.

    The control minimises the steady-state mean of ``x' Q x + u' R u``. It is the LQR gain applied
    to the estimate of a `two_stage` mechanism, which is designed for the errors that cost most.

    Parameters
    ----------
    queries : StateQuery or list of StateQuery
        Their `known_inputs` are the control, which all participants receive. Their `L` is not
        used, since the cost decides what to estimate. They may have `owners` and `shared_inputs`.
    budget : Budget
    Q : float, array_like, or a list with one for each query
        The weight of each participant's state; the cost sums over the participants. Or one matrix
        for the states of all participants in order, as `control.dlqr` takes it.
    R : float or array_like
        The weight of the control, counted once.

    Returns
    -------
    PrivateController

    Raises
    ------
    DesignError
        If no broadcast can stabilise the population, or the control acts directly on the readings.

    Examples
    --------
    Ten users, whose third input is the control:

    >>> user = ct.ss(0.9, [[0.2**0.5, 0, 1]], 1, [[0, 0.1, 0]], dt=1)
    >>> users = dpc.StateQuery(user, 1, bound=1, count=10, known_inputs=[2])
    >>> lqg = dpc.private_lqg(users, dpc.Budget(np.log(3), 0.05, "kappa"), Q=1, R=0.5)
    >>> round(lqg.cost, 4)
    9.8118
    >>> lqg.stream().step(np.zeros(10)).shape
    (1,)
    """
    listed, budget = as_queries(queries), checked_budget(budget)
    controls = len(_control_labels(listed))
    weights = checked_weights(listed, Q, R, controls)
    with np.errstate(all="ignore"):
        _spread_cost(listed, weights)
        gain, curvature = _regulator(_totals(listed, controls), weights)
    # An error e in the estimated totals raises the cost by the mean of e' K' curvature K e.
    costly = _estimating(queries, covariance_factor(curvature).T @ gain, labels=None)
    return PrivateController(two_stage(costly, budget), gain, weights)


class PrivateController(Immutable):
    """The result of `private_lqg`: ``u = -gain @ (the private estimate of the total states)``.

    Attributes
    ----------
    gain : ndarray
        The LQR gain. It acts on the sum of the states of each query's participants, stacked in the
        order of the queries.
    mechanism : Mechanism
        The private estimator. It estimates a multiple of the control, scaled so that its `mse` is
        the cost of not knowing the states.
    controller : StateSpace
        The steady-state system from the mechanism's noisy channel, and then any public outputs, to
        the control. It adds no noise itself, so it is for analysis; run real readings through
        `stream`.
    cost : float
        The predicted steady-state mean of ``x' Q x + u' R u``. Clipping and gaps are not counted.
    """

    def __init__(self, mechanism: Mechanism, gain: Array, weights: Weights) -> None:
        self.mechanism, self.gain, self._weights = mechanism, frozen(gain), weights
        queries = mechanism.queries if mechanism._listed else mechanism.queries[0]
        labels = _control_labels(mechanism.queries)
        # The same channel, read for the control itself.
        broadcast = Mechanism(
            _estimating(queries, -gain, labels),
            mechanism.budget,
            mechanism.prefilters,
            "kalman",
            name="private LQG",
        )
        pipeline = broadcast._pipeline
        self._pipeline = pipeline._replace(
            postfilter=FedBack(pipeline.postfilter, len(labels)), input_labels=(), part="controller"
        )
        controller = fed_back(pipeline.postfilter.system)  # type: ignore[attr-defined]
        self.controller: ct.StateSpace = FrozenStateSpace(
            controller, mechanism.dt, inputs=mechanism.postfilter.input_labels, outputs=labels
        )
        self.cost = _cost(broadcast, controller, weights)
        self._seal(mechanism, self.gain, weights)

    def stream(
        self, *, rng: Seed = None, missing: Any = "refuse", resume: FilePath | None = None
    ) -> Stream:
        """Run live: ``step(readings)`` returns the control to apply at that same step.

        Each stream spends the budget again. The arguments are as for `Mechanism.stream`.
        """
        return Stream(self._pipeline, RandomBits.from_argument(rng), missing, resume)

    def simulate(self, steps: int, *, rng: Seed = None) -> ct.TimeResponseData:
        """Simulate every participant in closed loop with a `stream`.

        Parameters
        ----------
        steps : int
        rng : int or numpy.random.Generator, optional
            Makes the simulation repeatable. No privacy rests on it.

        Returns
        -------
        TimeResponseData
            Its outputs are the controls and then "cost", each step's ``x' Q x + u' R u``.
        """
        steps, generator = whole("steps", steps), generator_from(rng)
        stream = Stream(self._pipeline, RandomBits(generator), "refuse")
        queries, normal = self.mechanism.queries, generator.standard_normal
        states = [np.tile(query.initial_state, (query.count, 1)) for query in queries]
        for query, x in zip(queries, states, strict=True):
            if query.initial_covariance is not None:
                x += normal(x.shape) @ covariance_factor(query.initial_covariance).T

        record = np.empty((steps, len(self.gain) + 1))
        plants = [query.participant for query in queries]
        for step in range(steps):
            shared = normal(max(plant.shared for plant in plants))
            noises = [_noises(query, shared, generator) for query in queries]
            now = list(zip(plants, states, noises, strict=True))
            readings = [x @ plant.model.C.T + w @ plant.model.D.T for plant, x, w in now]
            u = stream.step(readings if self._pipeline.listed else readings[0])
            record[step] = *u, self._weights.cost_of(states, u)
            states = [
                x @ model.A.T + w @ model.B.T + Bu @ u[: Bu.shape[1]]
                for (model, Bu, *_), x, w in now
            ]
        labels = [*self._pipeline.labels, "cost"]
        return response(self._pipeline.times(0, steps), record.T, labels, "private LQG")

    def __repr__(self) -> str:
        return f"Private LQG: predicted cost {self.cost:.4g}, using\n{self.mechanism!r}"


def _noises(query: StateQuery, shared: Array, generator: np.random.Generator) -> Array:
    """One step's (participants, noise inputs), of which the last are the same for all."""
    plant = query.participant
    own = generator.standard_normal((query.count, plant.model.B.shape[1] - plant.shared))
    return np.hstack([own, np.tile(shared[: plant.shared], (query.count, 1))])


def _control_labels(queries: Sequence[Any]) -> list[str]:
    """The names of the controls, once the queries are found fit for feedback."""
    if not isinstance(queries[0], StateQuery):
        raise TypeError("queries must be StateQuery objects, since LQG needs a model")
    if queries[0].presence != "fixed":
        raise ValueError(
            "private_lqg needs presence='fixed': the best gain depends on who is present"
        )
    for index, query in enumerate(queries):
        if query.participant.Du.any():
            raise DesignError(
                f"the control acts directly on the readings of query {index}, from which it is "
                "computed in the same step; delay it by a step in the model, so that D is zero "
                "in its known_inputs"
            )
    for query in queries:
        if query.known_inputs:
            return [query.input_labels[position] for position in query.known_inputs]
    raise ValueError("queries has no control; mark it with StateQuery(..., known_inputs=[...])")


def _totals(queries: Sequence[StateQuery], controls: int) -> Plant:
    return stacked([total_of(query.whole_plant, query.count, controls) for query in queries])


def _regulator(totals: Plant, weights: Weights) -> tuple[Array, Array]:
    """The LQR gain and ``R + B' P B``, from the Kalman filter of the dual system."""
    state, control = covariance_factor(weights.totals), covariance_factor(weights.control)
    noise = np.pad(state, [(0, 0), (0, len(control))]), np.pad(control, [(0, 0), (len(state), 0)])
    dual = Model(totals.model.A.T, noise[0], totals.Bu.T, noise[1], totals.Bu.T)
    try:
        regulator = steady_kalman(dual) if hidden_unstable_mode(dual) is None else None
    except DesignError:
        regulator = None
    if regulator is None:
        raise DesignError(
            "the population is not stabilisable: the control cannot move an unstable mode, or "
            "barely can. One broadcast cannot keep like unstable participants together; "
            "include each participant's local feedback in its model"
        )
    if not regulator.gain.any():
        raise DesignError("the best control is zero, as no feedback lowers this cost; check Q")
    return regulator.gain.T, regulator.innovation


def _estimating(queries: Queries, L: Array, labels: list[str] | None) -> Any:
    """The same query or list of queries, asking for `L` times their stacked totals."""
    listed = as_queries(queries)
    blocks = np.hsplit(L, np.cumsum([query.nstates for query in listed])[:-1])
    changed = []
    for query, block in zip(listed, blocks, strict=True):
        (sys, _), options = query._arguments
        changed.append(StateQuery(sys, block, **options | {"labels": labels, "statistic": "sum"}))
    return changed if isinstance(queries, list | tuple) else changed[0]


def _cost(mechanism: Mechanism, controller: Matrices, weights: Weights) -> float:
    """The squared H2 norm of the closed loop, which holds for correlated noises too."""
    (A, B, C, D, _), Bu, *_ = _totals(mechanism.queries, len(weights.control))
    Ak, Bk, Ck, Dk = controller
    mixing = np.hstack([prefilter.D for prefilter in mechanism.prefilters])
    signals = [(query, output) for query in mechanism.queries for output in range(query.noutputs)]
    public = np.eye(len(signals))[[output in query.public for query, output in signals]]
    # Each signal as a matrix times [totals, controller's state, plant noise, privacy noise].
    sizes = [len(A), len(Ak), B.shape[1], len(mixing)]
    x, xk, w, v = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    y = C @ x + D @ w
    channel = np.vstack([mixing @ y + mechanism.sigma * v, public @ y])
    u = Ck @ xk + Dk @ channel
    following = np.vstack([A @ x + B @ w + Bu @ u, Ak @ xk + Bk @ channel])
    weighted = np.vstack(
        [covariance_factor(weights.totals).T @ x, covariance_factor(weights.control).T @ u]
    )
    loop = Matrices(*np.hsplit(following, [len(following)]), *np.hsplit(weighted, [len(following)]))
    if not math.isfinite(cost := h2_squared(loop)):
        raise DesignError(
            "the closed loop is too near instability to compute its cost; weigh every unstable "
            "state in Q, or rescale the model"
        )
    return cost + _spread_cost(mechanism.queries, weights)


def _spread_cost(queries: Sequence[StateQuery], weights: Weights) -> float:
    """The cost of the differences between identical participants, which no control changes."""
    cost = 0.0
    for index, (query, weight) in enumerate(zip(queries, weights.spreads, strict=True)):
        if query.count > 1:
            (A, B, *_), shared = query.participant.model, query.participant.shared
            B = B[:, : B.shape[1] - shared]
            spread = Matrices(A, B, covariance_factor(weight).T, np.zeros_like(B))
            cost += (query.count - 1) * h2_squared(spread)
        if not math.isfinite(cost):
            raise DesignError(
                f"the participants of query {index} are unstable and get the same control, so "
                "they drift apart and the cost is unbounded; include their local feedback in the "
                "model, or let Q weigh only their total"
            )
    return cost
