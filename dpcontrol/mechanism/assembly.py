"""From queries and checked filters to the parts that run: channel, fronts and estimator."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ..core.budget import Budget
from ..core.channel import Channel, Source
from ..core.checks import Array
from ..core.errors import DesignError
from ..core.owners import AnyOwner
from ..core.presence import Windows, on_windows
from ..core.shares import SharedChannel
from ..core.systems import Matrices, static
from ..data.arrays import Kind
from ..estimation.fixed import FixedPostfilter
from ..estimation.kalman import KalmanPostfilter
from ..estimation.learned import LearnedPostfilter
from ..estimation.postfilter import Postfilter
from ..estimation.turnover import Cohort, TurnoverPostfilter, as_newcomer, cohort_of
from ..linear.increments import cancelling_taps
from ..linear.models import filtered, total_of, with_measurement_noise
from ..queries import NonlinearQuery, Query, SeriesQuery, StateQuery, known_input_count
from ..queries.base import MAX_COUNT
from ..queries.lists import SystemQuery, presence_varies
from ..runtime.fronts.devices import DevicesFront
from ..runtime.fronts.fills import FillsFront
from ..runtime.fronts.nonlinear import NonlinearFront
from ..runtime.fronts.owners import OwnersFront
from ..runtime.fronts.plain import Front
from ..runtime.fronts.presence import PresenceFront
from ..runtime.fronts.series import SeriesFront, kind_of


class Plan(NamedTuple):
    """What a mechanism was asked to be, once checked."""

    queries: tuple[Query, ...]
    listed: bool
    budget: Budget
    prefilters: tuple[Matrices, ...]
    postfilter: Matrices | str
    dt: float | bool
    local: bool
    horizon: int | None
    servers: int | None


class Assembly(NamedTuple):
    channel: Channel
    estimator: Postfilter
    fronts: list[Front]
    kinds: list[Kind]


def assemble(plan: Plan) -> Assembly:
    if isinstance(plan.queries[0], SeriesQuery):
        return _for_series(plan, plan.queries[0])
    if presence_varies(plan.queries):
        return _for_varying_presence(plan, cast(Sequence[StateQuery], plan.queries))
    return _for_fixed_presence(plan, cast(Sequence[SystemQuery], plan.queries))


def _channel(plan: Plan, sources: Sequence[Source]) -> Channel:
    if plan.servers is None:
        return Channel(sources, plan.budget, plan.horizon, local=plan.local)
    return SharedChannel(sources, plan.budget, plan.horizon, plan.servers)


def _kinds(plan: Plan, sizes: Sequence[int | None]) -> list[Kind]:
    return [
        Kind(f"data[{index}]" if plan.listed else "data", size, query.signal_labels)
        for index, (query, size) in enumerate(zip(plan.queries, sizes, strict=True))
    ]


def _for_series(plan: Plan, query: SeriesQuery) -> Assembly:
    if plan.local and query.count is None and query.max_count == MAX_COUNT:
        raise DesignError(
            "with count=None and noise on each device, every device of a public roster sends at "
            "every step, present or not; give the roster's size as max_count, or use servers=2"
        )
    channel = _channel(plan, [Source(plan.prefilters[0], query.adjacency, query.most)])
    heavy_tails = plan.budget.pure and not (plan.local and query.most > 4)
    gains = np.diagonal(plan.prefilters[0].D)
    estimator = LearnedPostfilter(
        channel.noise_levels, gains, seasons=query.seasons, dt=query.dt, ratio=query.ratio,
        scale=query.scale, limits=query.limits, heavy_tails=heavy_tails,
    )  # fmt: skip
    return Assembly(channel, estimator, [SeriesFront(query)], [kind_of(query)])


def _for_varying_presence(plan: Plan, queries: Sequence[StateQuery]) -> Assembly:
    if not isinstance(plan.postfilter, str):
        raise DesignError(
            'presence="varying" needs prefilters without states and a Kalman postfilter, which '
            "follows who is there; use dpc.two_stage or dpc.input_perturbation"
        )
    make = _with_noise_on_readings if plan.local else _with_noise_on_increments
    channel, fronts, cohorts, levels = make(plan, queries)
    known, is_mean = known_input_count(queries), queries[0].statistic == "mean"
    estimator = TurnoverPostfilter(cohorts, levels, known, is_mean, plan.postfilter == "predictor")
    return Assembly(channel, estimator, fronts, _kinds(plan, [None] * len(queries)))


def _with_noise_on_increments(
    plan: Plan, queries: Sequence[StateQuery]
) -> tuple[Channel, list[Front], list[Cohort], Array]:
    sources, cohorts, fronts = [], [], list[Front]()
    for query, (*_, mixing) in zip(queries, plan.prefilters, strict=True):
        adjacency, taps, most = query.adjacency, query.taps, query.max_count
        sources.append(Source(on_windows(mixing, taps), Windows(adjacency, len(taps) - 1), most))
        fronts.append(PresenceFront(query.noutputs, adjacency.clip, len(taps) - 1, most))
        cohorts.append(
            cohort_of(as_newcomer(query._tracked, adjacency.bound), taps, mixing, query.count)
        )
    channel = _channel(plan, sources)
    return channel, fronts, cohorts, channel.noise_levels


def _with_noise_on_readings(
    plan: Plan, queries: Sequence[StateQuery]
) -> tuple[Channel, list[Front], list[Cohort], Array]:
    """Increments are formed after the noise, most of which then cancels over each stay."""
    pairs = zip(plan.prefilters, queries, strict=True)
    channel = _channel(plan, [Source(matrix, query.adjacency, 1) for matrix, query in pairs])
    ends = np.cumsum([len(rows) for rows in channel.slots])
    places = np.hsplit(np.eye(ends[-1]), ends[:-1])
    cohorts, fronts = [], list[Front]()
    for query, source, rows, place in zip(
        queries, channel.sources, channel.slots, places, strict=True
    ):
        prefilter = static(source.prefilter.D[rows])
        device = Channel(
            [source._replace(prefilter=prefilter)], plan.budget, None, least_change=channel.change
        )
        newcomer = as_newcomer(query._tracked, query.adjacency.bound)
        sent = with_measurement_noise(filtered(newcomer, prefilter), device.noise_levels)
        taps = cancelling_taps(sent.model)
        fronts.append(DevicesFront(device, taps, query.max_count))
        cohorts.append(cohort_of(sent, taps, place, query.count))
    return channel, fronts, cohorts, np.zeros(ends[-1])


def _for_fixed_presence(plan: Plan, queries: Sequence[SystemQuery]) -> Assembly:
    sources, fronts = [], []
    for query, prefilter in zip(queries, plan.prefilters, strict=True):
        source, front = Source(prefilter, query.adjacency, query.count), Front()
        if isinstance(query, NonlinearQuery):
            front = NonlinearFront(query, query.count, plan.dt)
        elif isinstance(query, StateQuery) and query.owners is None:
            front = FillsFront(query.participant)
        elif isinstance(query, StateQuery):
            owners = AnyOwner(query.parts, query.noutputs)
            if plan.local or plan.servers:
                owners.require_apart(prefilter, rows_too=plan.local)
            source = source._replace(adjacency=owners)
            front = OwnersFront(owners, models_gaps=isinstance(plan.postfilter, str))
        sources.append(source)
        fronts.append(front)
    channel, kinds = _channel(plan, sources), _kinds(plan, [query.count for query in queries])
    return Assembly(channel, _linear_estimator(plan, channel), fronts, kinds)


def public_labels(queries: Sequence[Query]) -> list[str]:
    """The outputs that follow the noisy rows into the postfilter, as they are."""
    models = [(at, query) for at, query in enumerate(queries) if isinstance(query, StateQuery)]
    return [
        query.signal_labels[output] + (f"_{index}" if len(queries) > 1 else "")
        for index, query in models
        for output in query.public
    ]


def _linear_estimator(plan: Plan, channel: Channel) -> Postfilter:
    models = [query for query in plan.queries if isinstance(query, StateQuery)]
    known, exact = known_input_count(plan.queries), len(public_labels(plan.queries))
    plants = [total_of(query.plant, query.count, known) for query in models]
    before, after = list(plan.prefilters), plan.postfilter
    if exact:
        row = channel.width
        for index, query in enumerate(models):
            A, B, C, D = before[index]
            C, D = (np.pad(matrix, [(0, exact), (0, 0)]) for matrix in (C, D))
            D[row + np.arange(len(query.public)), list(query.public)] = 1
            before[index], row = Matrices(A, B, C, D), row + len(query.public)
        if not isinstance(after, str):
            unread = [(0, 0), (0, channel.width + exact - after.D.shape[1])]
            after = after._replace(B=np.pad(after.B, unread), D=np.pad(after.D, unread))
    levels = np.pad(channel.noise_levels, (0, exact))
    gaps = any(query.owners is not None for query in models)
    if isinstance(after, str):
        return KalmanPostfilter(plants, before, levels, after == "predictor", gaps)
    return FixedPostfilter(plants, before, after, levels, plan.horizon)
