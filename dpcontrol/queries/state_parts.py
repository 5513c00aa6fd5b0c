"""The gates and postfilters of state queries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.certificate import Source
from ..core.checks import Array
from ..core.contributions.owners import one_owner
from ..core.contributions.presence import LaggedReadings, on_lagged_readings
from ..core.devices import DevicesGate
from ..core.errors import DesignError
from ..core.gate import Gate
from ..core.sums.prefilters import used_rows
from ..core.systems import Matrices, static
from ..estimation.adaptive import AdaptiveKalman, AdaptiveTurnover
from ..estimation.fixed import FixedPostfilter
from ..estimation.kalman import KalmanPostfilter
from ..estimation.known_inputs import WithConstantInput
from ..estimation.postfilter import Postfilter
from ..estimation.turnover import Cohort, TurnoverPostfilter, as_newcomer, cohort_of
from ..linear.increments import cancelling_taps
from ..linear.models import Plant, filtered, total_of, with_measurement_noise
from .base import Plan


def postfilter_of(plan: Plan, gate: Gate) -> Postfilter:
    varies = plan.queries[0].presence == "varying"
    postfilter = (_turnover_postfilter if varies else _linear_postfilter)(plan, gate)
    return WithConstantInput(postfilter) if has_operating_point(plan.queries) else postfilter


def has_operating_point(queries: Sequence[Any]) -> bool:
    return any(query._offsets is not None for query in queries)


def _linear_postfilter(plan: Plan, gate: Gate) -> Postfilter:
    """For fixed presence. Public outputs become further rows of the channel, with no noise."""
    queries, known = plan.queries, _known_inputs(plan.queries)
    plants = [
        total_of(query._tracked.share(_driven(query, known), query._divisor), query.count, known)
        for query in queries
    ]
    before, after = list(plan.prefilters), plan.postfilter
    if exact := sum(len(query.public) for query in queries):
        row = gate.width
        for index, query in enumerate(queries):
            A, B, C, D = before[index]
            C, D = (np.pad(matrix, [(0, exact), (0, 0)]) for matrix in (C, D))
            D[row + np.arange(len(query.public)), list(query.public)] = 1
            before[index], row = Matrices(A, B, C, D), row + len(query.public)
        if not isinstance(after, str):
            unread = [(0, 0), (0, gate.width + exact - after.D.shape[1])]
            after = after._replace(B=np.pad(after.B, unread), D=np.pad(after.D, unread))
    levels = np.pad(gate.noise_levels, (0, exact))
    if not isinstance(after, str):
        return FixedPostfilter(plants, before, after, levels, plan.horizon)
    gaps = any(query.owners is not None for query in queries)
    kind = AdaptiveKalman if queries[0].adapt else KalmanPostfilter
    return kind(plants, before, levels, after == "predictor", gaps)


def kalman_option(queries: Sequence[Any]) -> str:
    """The option of these queries that no fixed postfilter can serve, if they have one."""
    if queries[0]._gaps_are_absences:
        return "presence='varying'"
    return "adapt=True" if getattr(queries[0], "adapt", False) else ""


def require_kalman(plan: Plan) -> None:
    if not isinstance(plan.postfilter, str) and (option := kalman_option(plan.queries)):
        raise DesignError(
            f"{option} needs prefilters without states and a Kalman postfilter, which changes with "
            "the data; use dpc.two_stage or dpc.input_perturbation"
        )


def lagged_source(query: Any, prefilter: Matrices) -> Source:
    """For varying presence: the `prefilter` acts on each participant's increments."""
    contribution = LaggedReadings(query.adjacency, len(query.taps) - 1, query.max_count)
    return Source(on_lagged_readings(prefilter.D, query.taps), contribution)


def devices_gate(plan: Plan) -> Gate:
    """Increments are formed after the devices' noise, most of which then cancels over each stay."""
    pairs = list(zip(plan.queries, plan.prefilters, strict=True))
    sources = [Source(prefilter, one_owner(query.adjacency)) for query, prefilter in pairs]
    taps = [cancelling_taps(_as_sent(q._tracked.deviations, before).model) for q, before in pairs]
    most = [query.max_count for query in plan.queries]
    return DevicesGate(sources, plan.budget, plan.horizon, taps, most)


def _turnover_postfilter(plan: Plan, gate: Gate) -> Postfilter:
    """For varying presence."""
    cohorts, levels = _cohorts(plan, gate)
    known, is_mean = _known_inputs(plan.queries), plan.queries[0].statistic == "mean"
    kind = AdaptiveTurnover if plan.queries[0].adapt else TurnoverPostfilter
    return kind(cohorts, levels, known, is_mean, plan.postfilter == "predictor")


def _cohorts(plan: Plan, gate: Gate) -> tuple[list[Cohort], Array]:
    """Each query's participants as the channel shows them, and the noise that is added after."""
    cohorts, known = [], _known_inputs(plan.queries)
    levels = (
        np.zeros(gate.aggregation.width) if isinstance(gate, DevicesGate) else gate.noise_levels
    )
    for index, (query, prefilter) in enumerate(zip(plan.queries, plan.prefilters, strict=True)):
        newcomer = as_newcomer(_driven(query, known), query.adjacency.bound)
        taps, mixing = query.taps, prefilter.D
        if isinstance(gate, DevicesGate):
            sent = _as_sent(newcomer, prefilter)
            newcomer = with_measurement_noise(sent, gate.devices[index].noise_levels)
            taps = cancelling_taps(sent.model)
            mixing = np.eye(len(levels))[:, gate.aggregation.receivers[index].rows]
        cohorts.append(cohort_of(newcomer, taps, mixing, query.count, _steady_inputs(query, known)))
    return cohorts, levels


def _as_sent(participant: Plant, prefilter: Matrices) -> Plant:
    """A participant, measured as their device sends it but without its noise."""
    return filtered(participant, static(prefilter.D[used_rows(prefilter)]))


def _known_inputs(queries: Sequence[Any]) -> int:
    """How many the postfilter has: the user's, and with an operating point the constant 1."""
    return max(len(query.known_inputs) for query in queries) + has_operating_point(queries)


def _driven(query: Any, known: int) -> Plant:
    """One participant in absolute units. If it has known inputs, it takes all that are `known`."""
    plant = query._tracked.absolute
    if plant.Bu.shape[1] in (0, known):
        return plant
    selection = _own_inputs(query, known)
    return plant._replace(Bu=plant.Bu @ selection, Du=plant.Du @ selection)


def _own_inputs(query: Any, known: int) -> Array:
    """The matrix that takes the postfilter's `known` inputs to the query's."""
    constant = [] if query._offsets is None else [known - 1]
    return np.eye(known)[[*range(len(query.known_inputs)), *constant]]


def _steady_inputs(query: Any, known: int) -> Array | float:
    """The postfilter's inputs at the query's operating point."""
    if query._offsets is None:
        return 0.0
    return np.append(query._offsets.inputs, 1) @ _own_inputs(query, known)
