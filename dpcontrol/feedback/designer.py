"""Choosing the noisy channel that costs a controller the least."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.budget import Budget, checked_budget
from ..core.checks import Array, flag
from ..core.errors import DesignError
from ..linear.covariances import covariance_factor
from ..mechanism import Mechanism
from ..queries import StateQuery
from ..queries.arguments import Names
from ..synthesis.perturbation import input_perturbation
from ..synthesis.two_stage import two_stage
from .closed_loop import spread_cost
from .controller import PrivateController
from .problem import Problem, checked_problem, estimating
from .regulator import regulator_of

# The shares of the squared sensitivity that are tried for measuring the integrated outputs.
_SHARES = (0.05, 0.25, 0.6, 0.95)


def private_lqg(
    queries: StateQuery | Sequence[StateQuery],
    budget: Budget,
    Q: ArrayLike | Sequence[ArrayLike],
    R: ArrayLike,
    *,
    controls: Names | None = None,
    tracking: ArrayLike = 0,
    integral: ArrayLike = 0,
    limits: tuple[Any, Any] | None = None,
    trusted: bool = True,
    servers: int | None = None,
) -> PrivateController:
    """Steer a population by one broadcast control that reveals no participant.

    The control minimises the steady-state mean of ``x' Q x + u' R u``, plus the terms of `tracking`
    and `integral`. With a reference or measured disturbances, `Q` and `R` weigh the distance from
    the steady state that holds the queries' output z at the reference. The control is an LQR gain
    applied to a Kalman estimate, from a noisy channel designed for the errors that cost most.

    Parameters
    ----------
    queries : StateQuery or list of StateQuery
        Their `known_inputs` include the control, which all participants receive. Their `L` gives
        z. They may have `owners`, `shared_inputs` and an `operating_point`.
    budget : Budget
    Q : float, array_like, or a list with one for each query
        The weight of each participant's state; the cost sums over the participants. Or one matrix
        for the states of all participants in order, as `control.dlqr` takes it. It may be 0.
    R : float or array_like
        The weight of the control, counted once.
    controls : list of str or int, optional
        The known inputs that are the control, by name or by index in `sys`; by default all. The
        others are measured disturbances, and are fed forward. **They must be public.**
    tracking : float or array_like
        The weight of ``z - reference``.
    integral : float or array_like
        The weight of the running sum of that. It removes the lasting error that a wrong gain, or a
        load that the model lacks, would leave. More of it is quicker, and lets in more noise.
    limits : (low, high), optional
        The range of the control. Each end is a number, one for each control, or None.
    trusted, servers
        As for `design`. The controller then has a `device`, a `server` and an `aggregator`.

    Returns
    -------
    PrivateController

    Raises
    ------
    DesignError
        If no broadcast can stabilise the population, if the control acts directly on the readings,
        or if `integral` weighs outputs that cannot be held or are not shown by the readings.

    Examples
    --------
    Ten users, whose third input is the control:

    >>> user = ct.ss(0.9, [[0.2**0.5, 0, 1]], 1, [[0, 0.1, 0]], dt=1)
    >>> users = dpc.StateQuery(user, 1, bound=1, count=10, known_inputs=[2])
    >>> lqg = dpc.private_lqg(users, dpc.Budget(np.log(3), 0.05, "kappa"), Q=1, R=0.5)
    >>> round(lqg.cost, 4)
    9.8118
    >>> lqg.stream().step(np.zeros(10), reference=5).shape
    (1,)
    """
    problem = checked_problem(queries, Q, R, controls, tracking, integral, limits)
    budget, trusted = checked_budget(budget), flag("trusted", trusted)
    with np.errstate(all="ignore"):
        spread_cost(problem)  # It refuses participants who drift apart, before the slow steps.
        regulator = regulator_of(problem)
    # An error e in the estimated totals raises the cost by the mean of e' K' curvature K e.
    rows = covariance_factor(regulator.curvature).T @ regulator.gain
    # A plant without memory needs no feedback. Its channel then only checks the model.
    listed = estimating(problem.queries, rows if rows.any() else problem.L)
    costly: Any = listed if isinstance(queries, list | tuple) else listed[0]
    if not trusted and servers is None:
        return PrivateController(problem, input_perturbation(costly, budget))
    mechanism = two_stage(costly, budget, servers=servers)
    found = []
    for prefilters in _mixings_that_measure(regulator.summed @ problem.L, problem, mechanism):
        with contextlib.suppress(DesignError):
            other = Mechanism(
                costly, budget, prefilters, "kalman", servers=servers, name="two-stage"
            )
            found.append(PrivateController(problem, other))
    if not found:
        return PrivateController(problem, mechanism)
    with contextlib.suppress(DesignError):
        found.append(PrivateController(problem, mechanism))
    direct = [each for each in found if each._law.meter and each._law.meter.is_direct]
    return min(direct or found, key=lambda each: each.cost)


def _mixings_that_measure(
    outputs: Array, problem: Problem, mechanism: Mechanism
) -> Iterator[list[Array]]:
    """The mechanism's prefilters with further rows that measure ``outputs @ x``, if any can.

    Mixing several signals for the best estimate may hide the outputs, or nearly so. The integrator
    would then rest on the model, or be very noisy.
    """
    queries, C = problem.queries, problem.totals.model.C
    if not len(outputs) or len(C) == 1:
        return
    rows = np.linalg.lstsq(C.T, outputs.T, rcond=None)[0].T
    if not np.allclose(rows @ C, outputs, rtol=0, atol=1e-9 * np.abs(outputs).max()):
        return
    rows *= [at not in query.public for query in queries for at in range(query.noutputs)]
    blocks = np.hsplit(rows, np.cumsum([query.noutputs for query in queries])[:-1])
    change = max(
        adjacency.bound * np.linalg.norm(block[:, list(signals)] @ adjacency.deviation, 2)
        for query, block in zip(queries, blocks, strict=True)
        for signals, adjacency in query.parts
    )
    for share in _SHARES if change else ():
        old, new = np.sqrt([1 - share, share]) / [mechanism.sensitivity, change]
        pairs = zip(mechanism.prefilters, blocks, strict=True)
        yield [np.vstack([old * prefilter.D, new * block]) for prefilter, block in pairs]
