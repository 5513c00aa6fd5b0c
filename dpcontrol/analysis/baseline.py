"""The filter that one would run without privacy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.systems import static
from ..estimation.kalman import KalmanPostfilter
from ..estimation.postfilter import Postfilter
from ..estimation.settling import steps_to_follow
from ..estimation.unscented import SigmaPointFilter
from ..linear.models import total_of
from ..queries import (
    NonlinearStateQuery,
    Query,
    SeriesQuery,
    StateQuery,
    known_input_count,
    timebase_of,
)


def baseline_rmse(queries: Sequence[Query]) -> float:
    estimator = _without_noise(queries)
    return 0.0 if estimator is None else math.sqrt(estimator.mse)


def baseline_settling_time(queries: Sequence[Query]) -> float:
    if (estimator := _without_noise(queries)) is not None:
        steps = estimator.settling_steps()
    else:
        systems: list[Any] = [query for query in queries if not isinstance(query, SeriesQuery)]
        steps = max((steps_to_follow(query.matrices) for query in systems), default=0)
    return steps * float(timebase_of(queries))


def _without_noise(queries: Sequence[Any]) -> Postfilter | None:
    """The filter that sees each query's totals as they are, if the queries have models."""
    if isinstance(first := queries[0], NonlinearStateQuery):
        signals = len(first.signal_labels)
        return SigmaPointFilter(first._model, np.eye(signals), np.zeros(signals))
    if not isinstance(first, StateQuery):
        return None
    known, widths = known_input_count(queries), [len(query.signal_labels) for query in queries]
    plants = [total_of(query.plant, query.count, known) for query in queries]
    columns = np.hsplit(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    return KalmanPostfilter(plants, list(map(static, columns)), np.zeros(sum(widths)))
