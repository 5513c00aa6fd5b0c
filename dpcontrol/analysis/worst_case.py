"""The adjacent pair of signals that a prefilter tells apart best."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import control as ct
import numpy as np
import scipy.signal

from ..core.adjacency import Adjacency, InputAdjacency
from ..core.checks import Array
from ..core.clipping import open_range
from ..core.contributions.base import Contribution
from ..core.contributions.events import SpacedEvents
from ..core.contributions.groups import GroupedReadings
from ..core.contributions.nonlinear import NonlinearOutputs
from ..core.contributions.owners import Owners
from ..core.contributions.presence import LaggedReadings
from ..core.contributions.readings import Readings
from ..core.contributions.series import Window
from ..core.gains.events import Events
from ..core.gains.exact import exact_series, minimal
from ..core.sparse import dense
from ..core.systems import Matrices, connected, from_inputs, rounded, static
from ..estimation.sparse import SparseSystem
from ..linear.algebra import frequency_response, series

_ASCENTS = 25


class Pair(NamedTuple):
    """Two adjacent (signals, time) readings, and how far apart the prefilter puts them.

    `groups` holds the index of the participant's group in each, while they differ.
    """

    first: Array
    second: Array
    distance: float
    groups: tuple[int, int] = (0, 0)


@functools.singledispatch
def worst_pair(own: Contribution, prefilter: Matrices, steps: int, norm: int) -> Pair:
    """For one participant with their `own` rule, whose signals pass through `prefilter`."""
    raise TypeError(f"no worst case is known for {type(own).__name__}")


@worst_pair.register
def _for_readings(own: Readings, prefilter: Matrices, steps: int, norm: int) -> Pair:
    return _linear_pair(own.adjacency, prefilter, steps, norm)


@worst_pair.register
def _for_events(own: SpacedEvents, prefilter: Matrices, steps: int, norm: int) -> Pair:
    return _linear_pair(own.adjacency, prefilter, steps, norm, own.events)


@worst_pair.register
def _for_the_first_group(own: GroupedReadings, prefilter: Matrices, steps: int, norm: int) -> Pair:
    column = dense(from_inputs(prefilter, [0]).D)
    return _linear_pair(own.one_signal, static(column[column.any(axis=1)]), steps, norm)


@worst_pair.register
def _for_an_owner(own: Owners, prefilter: Matrices, steps: int, norm: int) -> Pair:
    return _linear_pair(own.parts[0].adjacency, prefilter, steps, norm)


@worst_pair.register
def _for_lagged(own: LaggedReadings, prefilter: Matrices, steps: int, norm: int) -> Pair:
    return _linear_pair(own.adjacency, own.as_filter(prefilter), steps, norm)


@worst_pair.register
def _for_nonlinear(own: NonlinearOutputs, prefilter: Matrices, steps: int, norm: int) -> Pair:
    """That of the system's linearisation."""
    near = ct.linearize(own.sys, own.initial_state, _clip_room(own.readings)[0])
    both = series(Matrices(near.A, near.B, near.C, near.D), prefilter)
    return _linear_pair(own.readings, both, steps, norm)


@worst_pair.register
def _for_a_series(own: Window, prefilter: Matrices, steps: int, norm: int) -> Pair:
    """The best of all changes between the ends of the range, absence, and two groups."""
    rule, gains, hidden = own.rule, prefilter.D, min(own.window, steps)
    readings = [rule.low, rule.high, *[math.nan] * rule.optional]
    choices = list(itertools.product(readings, range(min(rule.groups, 1 + own.hides_moves))))
    sent = {
        (reading, group): gains @ rule.signals(np.array([[reading]]), np.array([[group]]))[0, :, 0]
        for reading, group in choices
    }

    def apart(two: tuple[Any, Any]) -> float:
        return float(np.linalg.norm(sent[two[0]] - sent[two[1]], norm) * hidden ** (1 / norm))

    two = max(itertools.combinations(choices, 2), key=apart)
    first, second = (np.full((1, steps), reading) for reading, _ in two)
    groups = two[0][1], two[1][1]
    second[:, hidden:] = first[:, hidden:]
    return Pair(first, second, apart(two), groups)


def _through_the_plant(adjacency: InputAdjacency, prefilter: Matrices, steps: int) -> Pair:
    """The plant's responses to the worst pair of private inputs, made to fit inside any clip."""
    plant, inputs = adjacency.plant, np.eye(adjacency.plant.D.shape[1])
    both = connected(series(plant, prefilter))
    if adjacency.gain == math.inf:  # Drop the cancelled modes, whose rounding would grow.
        both = rounded(minimal(exact_series(plant, prefilter)))
    worst = _linear_pair(Adjacency(adjacency.bound, 2, inputs, None), both, steps, 2)
    change = SparseSystem(plant).run(np.zeros(len(plant.A)), worst.second - worst.first)[0]
    low, high = open_range(len(change)) if adjacency.clip is None else adjacency.clip
    reach = np.abs(change).max(axis=1)
    share = np.min((high - low)[reach > 0] / reach[reach > 0], initial=1)
    centre = np.clip(0, low + share * reach / 2, high - share * reach / 2)[:, None]
    return Pair(centre - share * change / 2, centre + share * change / 2, share * worst.distance)


def _linear_pair(
    adjacency: Adjacency, prefilter: Matrices, steps: int, norm: int, events: Events | None = None
) -> Pair:
    if isinstance(adjacency, InputAdjacency):
        return _through_the_plant(adjacency, prefilter, steps)
    centre, room = _clip_room(adjacency)
    taps = _taps(prefilter, steps) @ adjacency.directions

    def apply(taps: Array, signal: Array) -> Array:
        return scipy.signal.fftconvolve(taps, signal[:, None], axes=0)[:steps].sum(axis=2)

    # The distance is convex in the deviation, so moving to the extreme point that its gradient
    # favours never loses. Start once from an impulse and once from the resonant tone.
    best = Pair(np.zeros(0), np.zeros(0), -1.0)
    for slope in _starts(prefilter, adjacency.directions, taps):
        for _ in range(_ASCENTS):
            if events is None:
                deviation = _extreme(slope, adjacency, room)
            else:
                deviation = min(adjacency.bound * (1 - 1e-9), room) * _extreme_events(slope, events)
            response = apply(taps, deviation)
            wanted = response if norm == 2 else np.sign(response)
            slope = apply(taps.transpose(0, 2, 1), wanted[::-1])[::-1]
        half = adjacency.directions @ deviation.T / 2
        distance = float(np.linalg.norm(response.ravel(), norm))
        if distance > best.distance:
            best = Pair(centre[:, None] - half, centre[:, None] + half, distance)
    return best


def _clip_room(adjacency: Adjacency) -> tuple[Array, float]:
    """Readings inside the clipping range, and the largest deviation that stays inside it."""
    signals = len(adjacency.directions)
    if adjacency.clip is None:
        return np.zeros(signals), math.inf
    low, high = adjacency.clip
    reach = np.abs(adjacency.directions).sum(axis=1)
    half = np.minimum(high - low, adjacency.bound * reach) / 2
    room = ((high - low)[reach > 0] / reach[reach > 0]).min()
    return np.clip(0, low + half, high - half), float(room)


def _taps(system: Matrices, steps: int) -> Array:
    A, state, C, D = system
    taps = [D]
    for _ in range(steps - 1):
        taps.append(C @ state)
        state = A @ state
    return np.array(taps)


def _starts(prefilter: Matrices, directions: Array, taps: Array) -> list[Array]:
    steps = len(taps)
    impulse = np.zeros((steps, directions.shape[1]))
    impulse[0, np.argmax((taps**2).sum(axis=(0, 1)))] = 1
    angles = (np.arange(2 * steps) + 0.5) * np.pi / (2 * steps)
    _, gains, inputs = np.linalg.svd(frequency_response(prefilter, angles) @ directions)
    peak, time = np.argmax(gains[:, 0]), np.arange(steps)[:, None]
    tone = (np.exp(1j * angles[peak] * time) * inputs[peak, 0].conj()).real
    return [impulse, tone * np.sin(np.pi * (time + 1) / (steps + 1))]


def _extreme(slope: Array, adjacency: Adjacency, room: float) -> Array:
    """The allowed deviation that goes furthest along `slope`."""
    sizes = np.abs(slope) / (np.abs(slope).max() or 1)
    bound, norm = adjacency.bound * (1 - 1e-9), adjacency.norm
    if norm == 1:
        ranks = np.argsort(np.argsort(-sizes, axis=None, kind="stable")).reshape(sizes.shape)
        sizes = np.clip(bound - ranks * min(room, bound), 0, room)
    else:
        sizes = sizes ** (1 / (norm - 1)) + 1e-12
        for _ in range(1 if room >= bound else 20):
            sizes = np.minimum(sizes * bound / np.linalg.norm(sizes.ravel(), norm), room)
    return np.copysign(sizes, slope)


def _extreme_events(slope: Array, events: Events) -> Array:
    """The spaced unit events that go furthest along `slope`, by dynamic programming."""
    steps, spacing = len(slope), min(events.spacing, len(slope))
    # Of equally good steps, the earliest has the longest effect.
    worth = np.abs(slope).max(axis=1) / (np.abs(slope).max() or 1) + np.linspace(2e-9, 1e-9, steps)
    # Row j holds the best worth of an event at each step, with up to j more after it.
    rows, later = [], np.zeros(steps)
    for _ in range(events.within(steps).most):
        rows.append(worth + later)
        later = np.pad(np.maximum.accumulate(rows[-1][::-1])[::-1][spacing:], (0, spacing))
    deviation, earliest = np.zeros(slope.shape), 0
    while rows and earliest < steps:
        step = earliest + int(rows.pop()[earliest:].argmax())
        signal = np.abs(slope[step]).argmax()
        deviation[step, signal], earliest = np.copysign(1, slope[step, signal]), step + spacing
    return deviation
