"""The filter that one would run without privacy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.systems import static
from ..estimation.kalman import KalmanPostfilter
from ..estimation.settling import steps_to_follow
from ..linear.models import total_of
from ..queries import Query, SeriesQuery, StateQuery, known_input_count, timebase_of


def baseline_rmse(queries: Sequence[Query]) -> float:
    models = [query for query in queries if isinstance(query, StateQuery)]
    return math.sqrt(_without_noise(models).mse) if models else 0.0


def baseline_settling_time(queries: Sequence[Query]) -> float:
    if models := [query for query in queries if isinstance(query, StateQuery)]:
        steps = _without_noise(models).settling_steps()
    else:
        systems: list[Any] = [query for query in queries if not isinstance(query, SeriesQuery)]
        steps = max((steps_to_follow(query.matrices) for query in systems), default=0)
    return steps * float(timebase_of(queries))


def _without_noise(queries: Sequence[StateQuery]) -> KalmanPostfilter:
    """The Kalman filter that sees each query's totals as they are."""
    known, widths = known_input_count(queries), [len(query.signal_labels) for query in queries]
    plants = [total_of(query.plant, query.count, known) for query in queries]
    columns = np.hsplit(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    return KalmanPostfilter(plants, list(map(static, columns)), np.zeros(sum(widths)))
