"""The gates and postfilters of state queries."""

from collections.abc import Sequence
from functools import partial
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
from ..estimation.known_inputs import WithInputsByQuery
from ..estimation.postfilter import Postfilter
from ..estimation.turnover import Cohort, TurnoverPostfilter, as_newcomer, cohort_of
from ..linear.increments import cancelling_taps
from ..linear.models import Plant, filtered, total_of, with_measurement_noise
from .base import Plan
from .state_inputs import InputLayout


def postfilter_of(plan: Plan, gate: Gate) -> Postfilter:
    layout = InputLayout(plan.queries)
    if plan.queries[0].presence == "varying":
        return layout.completed(_turnover_postfilter(plan, gate, layout))
    postfilter = layout.completed(_linear_postfilter(plan, gate.noise_levels, layout))
    if len(plan.queries) == 1 or not layout.known:
        return postfilter
    return WithInputsByQuery(postfilter, layout.known, partial(_apart, plan, gate.noise_levels))


def _apart(plan: Plan, noise_levels: Array) -> Postfilter:
    layout = InputLayout(plan.queries, apart=True)
    return layout.completed(_linear_postfilter(plan, noise_levels, layout))


def _linear_postfilter(plan: Plan, noise_levels: Array, layout: InputLayout) -> Postfilter:
    """For fixed presence. Public outputs become further rows of the channel, with no noise."""
    queries, width, plants = plan.queries, len(noise_levels), []
    for index, query in enumerate(queries):
        share = query._tracked.share(layout.participant(index), query._divisor)
        plants.append(total_of(share, query.count, layout.width))
    before, after = list(plan.prefilters), plan.postfilter
    if exact := sum(len(query.public) for query in queries):
        row = width
        for index, query in enumerate(queries):
            A, B, C, D = before[index]
            C, D = (np.pad(matrix, [(0, exact), (0, 0)]) for matrix in (C, D))
            D[row + np.arange(len(query.public)), list(query.public)] = 1
            before[index], row = Matrices(A, B, C, D), row + len(query.public)
        if not isinstance(after, str):
            unread = [(0, 0), (0, width + exact - after.D.shape[1])]
            after = after._replace(B=np.pad(after.B, unread), D=np.pad(after.D, unread))
    levels = np.pad(noise_levels, (0, exact))
    if not isinstance(after, str):
        inverts = any(query._exact_plant for query in queries)
        return FixedPostfilter(plants, before, after, levels, plan.horizon, bridges_start=inverts)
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


def _turnover_postfilter(plan: Plan, gate: Gate, layout: InputLayout) -> Postfilter:
    """For varying presence."""
    cohorts, levels = _cohorts(plan, gate, layout)
    is_mean = plan.queries[0].statistic == "mean"
    kind = AdaptiveTurnover if plan.queries[0].adapt else TurnoverPostfilter
    return kind(cohorts, levels, layout.width, is_mean, plan.postfilter == "predictor")


def _cohorts(plan: Plan, gate: Gate, layout: InputLayout) -> tuple[list[Cohort], Array]:
    """Each query's participants as the channel shows them, and the noise that is added after."""
    cohorts = []
    levels = (
        np.zeros(gate.aggregation.width) if isinstance(gate, DevicesGate) else gate.noise_levels
    )
    for index, (query, prefilter) in enumerate(zip(plan.queries, plan.prefilters, strict=True)):
        newcomer = as_newcomer(layout.participant(index), query.adjacency.bound)
        taps, mixing = query.taps, prefilter.D
        if isinstance(gate, DevicesGate):
            sent = _as_sent(newcomer, prefilter)
            newcomer = with_measurement_noise(sent, gate.devices[index].noise_levels)
            taps = cancelling_taps(sent.model)
            mixing = np.eye(len(levels))[:, gate.aggregation.receivers[index].rows]
        cohorts.append(cohort_of(newcomer, taps, mixing, query.count, layout.steady_inputs(index)))
    return cohorts, levels


def _as_sent(participant: Plant, prefilter: Matrices) -> Plant:
    """A participant, measured as their device sends it but without its noise."""
    return filtered(participant, static(prefilter.D[used_rows(prefilter)]))
