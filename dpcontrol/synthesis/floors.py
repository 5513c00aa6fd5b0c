"""The least noise that a filter needs, found in floats: it shows what is not worth certifying."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.budget import Budget
from ..core.contributions.owners import Part
from ..core.gains.fir import is_shift_register, taps_of_register
from ..core.systems import Matrices, from_inputs
from ..linear.algebra import frequency_response, h2_squared
from ..queries import FilterQuery, StateQuery
from ..queries.lists import SystemQuery

_ANGLES = np.linspace(0, np.pi, 33)  # Where to look for a peak, besides at the poles.


def parts_of(query: SystemQuery) -> Sequence[Part]:
    """The sets of signals that one person can change."""
    if isinstance(query, StateQuery):
        return query.parts
    return [Part(tuple(range(len(query.adjacency.directions))), query.adjacency)]


def events_factor(query: SystemQuery, pure: bool, horizon: int | None) -> float:
    """How many times one event's change all of a query's `events` make, without any filter."""
    if not isinstance(query, FilterQuery):
        return 1.0
    return query._events.within(horizon).most ** (1.0 if pure else 0.5)


def least_output_noise(
    queries: Sequence[SystemQuery], budget: Budget, filters: Sequence[Matrices], horizon: int | None
) -> float:
    """A lower bound on what noise after `filters`, one for each query, adds to the error."""
    changes = (
        _squared_change(system, parts_of(query), horizon)
        for query, system in zip(queries, filters, strict=True)
    )
    return len(queries[0].labels) * budget.noise_multiplier**2 * max(changes)


def _squared_change(system: Matrices, parts: Sequence[Part], horizon: int | None) -> float:
    """The effect of an impulse, or where that is allowed of a long sine wave, of the full bound."""
    signals, adjacency = max(parts, key=lambda part: part.adjacency.bound)
    (A, B, C, D), change = from_inputs(system, signals), adjacency.bound * adjacency.deviation
    impulse = h2_squared(Matrices(A, B @ change, C, D @ change), horizon) / change.shape[1]
    if horizon is not None or adjacency.norm != 2 or impulse == math.inf:
        return impulse
    if is_shift_register(A):
        response = np.fft.rfft(taps_of_register(system), 4 * len(A) + 2, axis=0)
    else:
        poles = np.linalg.eigvals(A)
        response = frequency_response(system, np.union1d(_ANGLES, np.abs(np.angle(poles))))
    gains = (
        own.bound * np.linalg.norm(response[:, :, columns] @ own.deviation, 2, axis=(1, 2)).max()
        for columns, own in parts
    )
    return max(impulse, float(max(gains)) ** 2)
