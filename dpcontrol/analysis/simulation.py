"""Simulating a population from its queries."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..core.blocks import Fault
from ..core.checks import Array, real, whole
from ..core.clipping import clipped
from ..core.noise.bits import Seed, generator_from
from ..data.inputs import participants_inputs
from ..data.responses import response
from ..estimation.sparse import SparseSystem
from ..estimation.unscented import drawn_run
from ..linear.turnover import STAY
from ..progress import Progress
from ..queries import (
    FilterQuery,
    NonlinearQuery,
    NonlinearStateQuery,
    Queries,
    SeriesQuery,
    StateQuery,
    as_queries,
    timebase_of,
)
from ..queries.lists import known_input_labels
from .populations import Drawn, draw_models, roster_size

MOST_SIMULATED = 2**30  # 8 GB of readings.


class Population(NamedTuple):
    """Simulated readings, ready for `Mechanism.release`, and the signal to be published."""

    readings: Any
    truth: ct.TimeResponseData


def simulate(
    queries: Queries, steps: int, *, inputs: Any = None, rng: Seed = None, stay: float = STAY
) -> Population:
    """Simulate all participants of some queries.

    A `StateQuery` follows its model, from its initial state and covariance. Without them, its
    stable modes are stationary and the others start at zero, or at the operating point. The
    participants of a `NonlinearStateQuery` read equal shares of its output. Other queries have no
    model, so their readings are unit white noise.

    Parameters
    ----------
    queries : query or list of queries
    steps : int
    inputs : array_like, optional
        The known public inputs, as for `Mechanism.release`.
    rng : int or numpy.random.Generator, optional
        Makes the simulation repeatable. No privacy rests on it.
    stay : float
        With ``presence="varying"``: the mean number of steps for which a participant stays. Each
        row leaves and later returns as a newcomer, and is NaN in between.

    Returns
    -------
    readings : ndarray or list of ndarray
        (participants, time) or (participants, signals, time), for each query; with owners,
        (outputs, time).
    truth : TimeResponseData
        The sum or mean of ``L x``, or the filters' output on the clipped readings. A mean over
        no one is NaN.

    Examples
    --------
    >>> query = dpc.StateQuery(ct.ss(0.9, [[1, 0]], 1, [[0, 1]], dt=1), 1, bound=1, count=30)
    >>> readings, truth = dpc.simulate(query, 500, rng=0)
    >>> readings.shape, truth.outputs.shape
    ((30, 500), (500,))
    """
    listed, steps, generator = as_queries(queries), whole("steps", steps), generator_from(rng)
    if not 1 <= (stay := real("stay", stay)) < np.inf:
        raise ValueError(f"stay must be a finite number of steps, at least 1, got {stay}")
    if isinstance(listed[0], SeriesQuery):
        raise TypeError(
            "a SeriesQuery has no model to simulate; release made-up readings of your own, or "
            "simulate the system that Mechanism.identify gives"
        )
    _require_size(listed, steps, stay)
    drive = participants_inputs(inputs, known_input_labels(listed), steps)
    time = np.arange(steps, dtype=float) * timebase_of(listed)
    with Progress("simulate"):
        if isinstance(listed[0], StateQuery):
            drawn = draw_models(listed, drive, stay, generator)
        elif isinstance(listed[0], NonlinearStateQuery):
            drawn = [_in_equal_shares(listed[0], drive[0][0], generator)]
        else:
            drawn = [_white_noise(query, steps, timebase_of(listed), generator) for query in listed]
    readings = [
        each.signals[:, 0] if each.signals.shape[1] == 1 else each.signals for each in drawn
    ]
    truth = np.sum([each.wanted for each in drawn], axis=0)
    if isinstance(listed[0], StateQuery) and listed[0].statistic == "mean":
        everyone = sum(each.present for each in drawn)
        truth /= np.where(everyone, everyone, np.nan)
    for index, query in enumerate(listed):
        if isinstance(query, StateQuery) and query.owners is not None:
            readings[index] = drawn[index].signals[0]
    return Population(
        readings if isinstance(queries, list | tuple) else readings[0],
        response(time, truth, listed[0].labels, "truth"),
    )


def _require_size(queries: Sequence[Any], steps: int, stay: float) -> None:
    readings = states = 0
    for query in queries:
        is_model = isinstance(query, StateQuery)
        rows = roster_size(query, stay) if is_model else query.count
        readings += rows * len(query.signal_labels) * steps
        states += (rows + steps) * query.nstates if is_model else 0
    if max(readings, states) > MOST_SIMULATED:
        raise ValueError(
            f"this would hold {max(readings, states):.3g} numbers, and simulate stops at "
            f"{MOST_SIMULATED:.3g}; lower count or steps. Designs and predicted errors need no "
            "simulation, and take any count"
        )


def _in_equal_shares(
    query: NonlinearStateQuery, inputs: Array, generator: np.random.Generator
) -> Drawn:
    total, wanted = drawn_run(query._model, inputs, generator)
    return Drawn(np.tile(total / query.count, (query.count, 1, 1)), wanted, query.count)


def _white_noise(
    query: FilterQuery | NonlinearQuery, steps: int, dt: float, generator: np.random.Generator
) -> Drawn:
    signals = generator.standard_normal((query.count, len(query.signal_labels), steps))
    return Drawn(signals, _filter(query, signals, dt), query.count)


def _filter(query: FilterQuery | NonlinearQuery, signals: Array, dt: float) -> Array:
    if isinstance(query, NonlinearQuery):
        copies = query._copies(dt)
        mapped = copies.outputs(copies.start().states, signals, 0)
        if isinstance(mapped, Fault):
            raise ValueError(f"white noise {mapped.cause}")
        return mapped.sum(axis=0)
    signals = clipped(signals, query.adjacency.clip)
    return SparseSystem(query.matrices).run(np.zeros(query.nstates), signals.sum(axis=0))[0]
