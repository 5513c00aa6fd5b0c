"""Drawing the participants of state queries from their models."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from ..core.presence.places import REMEMBERED
from ..linear.covariances import covariance_factor
from ..linear.models import Model, Plant
from ..linear.modes import prior_of
from ..linear.turnover import lasting_part, lasting_scatter, own_noise, stable_scatter
from ..queries import StateQuery

_STATES_AT_ONCE = 2**18


class Drawn(NamedTuple):
    """(participants, signals, time) readings, the sum of ``L x``, and how many it is over."""

    signals: Array
    wanted: Array
    present: Array | int


def roster_size(query: StateQuery, stay: float) -> int:
    """With varying presence, so many take turns, `count` of them at a time on average."""
    fixed = query.presence == "fixed"
    return query.count if fixed else int(np.ceil(query.count * (2 + (REMEMBERED + 1) / stay)))


def draw_models(
    queries: Sequence[StateQuery],
    inputs: Sequence[Array],
    stay: float,
    generator: np.random.Generator,
) -> list[Drawn]:
    """The modes that are not stable start at zero or at the operating point, unless told.

    `inputs` holds (participants, inputs, time) for each query, or one row for everyone.
    """
    plants, steps = [query.participant for query in queries], inputs[0].shape[2]
    shared = generator.standard_normal((max(plant.shared for plant in plants), steps))
    commons = _common_starts(plants, generator)
    drawn = []
    for query, plant, common, given in zip(queries, plants, commons, itertools.cycle(inputs)):
        first = plant.model.B.shape[1] - plant.shared
        known, felt = given[:, : plant.Bu.shape[1]], shared[: plant.shared]
        if (point := query.operating_point) is not None:
            known = known - point.inputs[:, None]
        pushes = (plant.model.B[:, first:] @ felt + plant.Bu @ known).transpose(2, 0, 1)
        offsets = plant.model.D[:, first:] @ felt + plant.Du @ known
        with np.errstate(over="ignore", invalid="ignore"):
            if query.presence == "fixed":
                found = _fixed(plant, query.count, common, pushes, generator)
            else:
                present = _turns(query, stay, steps, generator)
                found = _varying(
                    plant, query.adjacency.bound, present, common, pushes[:, 0], generator
                )
        if not np.isfinite(found.wanted).all() or np.isinf(found.signals).any():
            raise ValueError(f"the model grows past double precision within steps={steps}")
        if point is not None:
            offsets += point.outputs[:, None]
            np.add(
                found.wanted, (query.L @ point.states)[:, None] * found.present, out=found.wanted
            )
        if offsets.any():
            np.add(found.signals, offsets, out=found.signals)
        drawn.append(found)
    return drawn


def _common_starts(plants: Sequence[Plant], generator: np.random.Generator) -> list[Array]:
    """What the shared inputs have done to each kind's stable modes before the first step."""
    if not any(plant.shared and plant.unknown_start for plant in plants):
        return [plant.mean for plant in plants]
    only_shared = []
    for plant in plants:
        first, (A, B, C, D, L) = own_noise(plant)[0].shape[1], plant.model
        model = Model(A, B[:, first:], C, D[:, first:], L)
        only_shared.append(plant._replace(model=model, covariance=None))
    factor = prior_of(only_shared).finite
    start = factor @ generator.standard_normal(factor.shape[1])
    parts = np.split(start, np.cumsum([len(plant.mean) for plant in plants])[:-1])
    return [plant.mean + part for plant, part in zip(plants, parts, strict=True)]


def _start_factor(plant: Plant) -> Array:
    if plant.unknown_start:
        return stable_scatter(plant, own_noise(plant)[0])
    return plant.Bu[:, :0] if plant.covariance is None else covariance_factor(plant.covariance)


def _fixed(
    plant: Plant, count: int, start: Array, pushes: Array, generator: np.random.Generator
) -> Drawn:
    """`pushes` is (time, participants, states), where one participant may stand for all."""
    (A, _, C, _, L), (B, D), factor = plant.model, own_noise(plant), _start_factor(plant)
    state = start + generator.standard_normal((count, factor.shape[1])) @ factor.T
    signals, wanted = np.empty((count, len(C), len(pushes))), np.empty((len(L), len(pushes)))
    length = max(_STATES_AT_ONCE // state.size, 1)
    for first in range(0, len(pushes), length):
        common = pushes[first : first + length]
        noise = generator.standard_normal((len(common), count, B.shape[1]))
        states = np.empty((len(common), *state.shape))
        for step, push in enumerate(noise @ B.T + common):
            states[step], state = state, state @ A.T + push
        signals[:, :, first : first + length] = (states @ C.T + noise @ D.T).transpose(1, 2, 0)
        wanted[:, first : first + length] = L @ states.sum(axis=1).T
    if not np.isfinite(state).all():
        wanted[:] = np.inf
    return Drawn(signals, wanted, count)


def _turns(
    query: StateQuery, stay: float, steps: int, generator: np.random.Generator
) -> NDArray[np.bool_]:
    """(time, roster) presence. Each stays away for long enough to come back as a newcomer."""
    roster = roster_size(query, stay)
    waiting = stay * (roster / query.count - 1) - REMEMBERED
    present = np.empty((steps, roster), bool)
    here = np.arange(roster) < query.count
    away = generator.integers(1, int(REMEMBERED + waiting) + 1, roster)
    for step in range(steps):
        present[step], chance = here, generator.random(roster)
        here = np.where(here, chance >= 1 / stay, (away > REMEMBERED) & (chance < 1 / waiting))
        away = np.where(present[step], 1, away + 1)
    return present


def _varying(
    plant: Plant,
    bound: float,
    present: NDArray[np.bool_],
    common: Array,
    pushes: Array,
    generator: np.random.Generator,
) -> Drawn:
    (A, _, C, _, L), (B, D), factor = plant.model, own_noise(plant), _start_factor(plant)
    lasting, normal = lasting_part(plant), generator.standard_normal
    if plant.unknown_start:
        factor = np.hstack([factor, lasting_scatter(plant, bound)])
    steps, roster = present.shape
    state, before = np.zeros((roster, len(A))), np.zeros(roster, bool)
    signals, wanted = np.full((roster, len(C), steps), np.nan), np.empty((len(L), steps))
    for step, here in enumerate(present):
        new, noise = here & ~before, normal((here.sum(), B.shape[1]))
        centre = common if plant.unknown_start else plant.mean
        state[new] = centre + normal((new.sum(), factor.shape[1])) @ factor.T
        signals[here, :, step] = state[here] @ C.T + noise @ D.T
        wanted[:, step] = L @ state[here].sum(axis=0)
        if here.any():
            common = common + lasting @ (state[here].mean(axis=0) - common)
        common, before = A @ common + pushes[step], here
        state[here] = state[here] @ A.T + noise @ B.T + pushes[step]
    return Drawn(signals, wanted, present.sum(axis=1))
