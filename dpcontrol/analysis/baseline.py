"""The filter that one would run without privacy."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.systems import static
from ..estimation.postfilters import with_kalman
from ..estimation.settling import steps_to_follow, steps_to_forget
from ..linear.kalman import steady_kalman
from ..linear.models import total_of
from ..queries import Query, StateQuery, timebase_of


def baseline_rmse(queries: Sequence[Query]) -> float:
    models = (query for query in queries if isinstance(query, StateQuery))
    return math.sqrt(sum(query.count * steady_kalman(query.model).mse for query in models))


def baseline_settling_time(queries: Sequence[Query]) -> float:
    return max(map(_settling_steps, queries)) * float(timebase_of(queries))


def _settling_steps(query: Query) -> float:
    if not isinstance(query, StateQuery):
        return steps_to_follow(query.matrices)
    signals = len(query.signal_labels)
    plant = total_of(query.plant, query.count, len(query.known_inputs))
    estimation = with_kalman([plant], [static(np.eye(signals))], np.zeros(signals), False)
    return steps_to_forget(estimation.groups[0])
