"""From queries and checked filters to the parts that run: channel, fronts and estimator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.budget import Budget
from ..core.channel import Channel, Source
from ..core.owners import AnyOwner
from ..core.systems import Matrices
from ..data.arrays import Kind
from ..estimation.interface import Estimator
from ..estimation.linear import LinearEstimator
from ..linear.models import total_of
from ..queries import NonlinearQuery, Query, StateQuery, known_input_count
from ..runtime.fronts.nonlinear import NonlinearFront
from ..runtime.fronts.owners import OwnersFront
from ..runtime.fronts.plain import Front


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


class Assembly(NamedTuple):
    channel: Channel
    estimator: Estimator
    fronts: list[Front]
    kinds: list[Kind]


def assemble(plan: Plan) -> Assembly:
    sources, fronts = [], []
    for query, prefilter in zip(plan.queries, plan.prefilters, strict=True):
        source, front = Source(prefilter, query.adjacency, query.count), Front()
        if isinstance(query, NonlinearQuery):
            front = NonlinearFront(query, query.count, plan.dt)
        elif isinstance(query, StateQuery) and query.owners is not None:
            owners = AnyOwner(query.parts, query.noutputs)
            if plan.local:
                owners.require_apart(prefilter)
            source = source._replace(adjacency=owners)
            front = OwnersFront(owners, models_gaps=isinstance(plan.postfilter, str))
        sources.append(source)
        fronts.append(front)
    channel = Channel(sources, plan.budget, plan.horizon, local=plan.local)
    kinds = [
        Kind(f"data[{index}]" if plan.listed else "data", query.count, query.signal_labels)
        for index, query in enumerate(plan.queries)
    ]
    return Assembly(channel, _linear_estimator(plan, channel), fronts, kinds)


def public_labels(queries: Sequence[Query]) -> list[str]:
    """The outputs that follow the noisy rows into the postfilter, as they are."""
    models = [(at, query) for at, query in enumerate(queries) if isinstance(query, StateQuery)]
    return [
        query.signal_labels[output] + (f"_{index}" if len(queries) > 1 else "")
        for index, query in models
        for output in query.public
    ]


def _linear_estimator(plan: Plan, channel: Channel) -> LinearEstimator:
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
    return LinearEstimator(plants, before, after, levels, plan.horizon, gaps)
