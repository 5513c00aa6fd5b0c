"""Simulating a population from its queries."""

from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..core.checks import Array, whole
from ..core.noise.bits import Seed, generator_from
from ..data.arrays import Fault
from ..data.readings import read_inputs
from ..data.responses import response
from ..estimation.fixed import FixedFilter
from ..linear.sampling import covariance_factor
from ..queries import (
    FilterQuery,
    NonlinearQuery,
    Queries,
    StateQuery,
    as_queries,
    known_input_count,
    timebase_of,
)
from ..runtime.fronts.nonlinear import NonlinearFront


class Population(NamedTuple):
    """Simulated readings, ready for `Mechanism.release`, and the signal to be published."""

    readings: Any
    truth: ct.TimeResponseData


def simulate(queries: Queries, steps: int, *, inputs: Any = None, rng: Seed = None) -> Population:
    """Simulate all participants of some queries.

    A `StateQuery` follows its model, from its initial state and covariance. A filter query has no
    model, so its readings are unit white noise.

    Parameters
    ----------
    queries : query or list of queries
    steps : int
    inputs : array_like, optional
        The known public inputs, as (inputs, time).
    rng : int or numpy.random.Generator, optional
        Makes the simulation repeatable. No privacy rests on it.

    Returns
    -------
    readings : ndarray or list of ndarray
        (participants, time) or (participants, signals, time), for each query.
    truth : TimeResponseData
        The sum of ``L x``, or the filters' output on the clipped readings.

    Examples
    --------
    >>> query = dpc.StateQuery(ct.ss(0.9, [[1, 0]], 1, [[0, 1]], dt=1), 1, bound=1, count=30)
    >>> readings, truth = dpc.simulate(query, 500, rng=0)
    >>> readings.shape, truth.outputs.shape
    ((30, 500), (500,))
    """
    listed, steps, generator = as_queries(queries), whole("steps", steps), generator_from(rng)
    known = known_input_count(listed)
    drive = read_inputs(inputs, known, steps)
    time = np.arange(steps, dtype=float) * timebase_of(listed)
    readings, truth = [], np.zeros((len(listed[0].labels), steps))
    for query in listed:
        if isinstance(query, StateQuery):
            signals, wanted = _follow_model(query, drive[: len(query.known_inputs)], generator)
        else:
            signals = generator.standard_normal((query.count, len(query.signal_labels), steps))
            wanted = _filter(query, signals, time)
        readings.append(signals[:, 0] if signals.shape[1] == 1 else signals)
        truth += wanted
    return Population(
        readings if isinstance(queries, list | tuple) else readings[0],
        response(time, truth, listed[0].labels, "truth"),
    )


def _follow_model(
    query: StateQuery, inputs: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    (A, B, C, D, L), Bu, Du, mean, covariance = query.participant[:5]
    state = np.tile(mean, (query.count, 1))
    if covariance is not None:
        state += generator.standard_normal(state.shape) @ covariance_factor(covariance).T
    steps = inputs.shape[1]
    signals, wanted = np.empty((query.count, len(C), steps)), np.empty((len(L), steps))
    length = max(2**18 // state.size, 1)
    for first in range(0, steps, length):
        known = inputs[:, first : first + length].T[:, None]
        noise = generator.standard_normal((len(known), query.count, B.shape[1]))
        states = np.empty((len(known), *state.shape))
        with np.errstate(over="ignore", invalid="ignore"):
            for step, push in enumerate(noise @ B.T + known @ Bu.T):
                states[step], state = state, state @ A.T + push
        if not np.isfinite(state).all():
            raise ValueError(f"the model grows past double precision within steps={steps}")
        measured = states @ C.T + noise @ D.T + known @ Du.T
        signals[:, :, first : first + length] = measured.transpose(1, 2, 0)
        wanted[:, first : first + length] = L @ states.sum(axis=1).T
    return signals, wanted


def _filter(query: FilterQuery | NonlinearQuery, signals: Array, time: Array) -> Array:
    if isinstance(query, NonlinearQuery):
        front = NonlinearFront(query, query.count, True)
        mapped = front.run(front.start().states, signals, None, time)
        if isinstance(mapped, Fault):
            raise ValueError(f"white noise {mapped.cause}")
        return mapped[0].sum(axis=0)
    if (clip := query.adjacency.clip) is not None:
        signals = np.clip(signals, clip[0][:, None], clip[1][:, None])
    return FixedFilter(query.matrices).run(np.zeros(query.nstates), signals.sum(axis=0))[0]
