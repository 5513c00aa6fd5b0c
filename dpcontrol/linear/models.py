"""Public models of the participants, alone and summed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.checks import Array
from .algebra import block_diagonal, observable_rows, state_scales


class Model(NamedTuple):
    """``x+ = A x + B w``, ``y = C x + D w`` with unit white noise w; ``L x`` is wanted."""

    A: Array
    B: Array
    C: Array
    D: Array
    L: Array


class Plant(NamedTuple):
    """A model with known inputs, ``x+ += Bu u`` and ``y += Du u``, and its initial state's law."""

    model: Model
    Bu: Array
    Du: Array
    mean: Array
    covariance: Array | None


def total_of(plant: Plant, count: int, known: int) -> Plant:
    """The sum of `count` independent copies, which follows the same equations.

    `known` is the number of known inputs that the population shares; a plant may ignore them.
    """
    (A, B, C, D, L), Bu, Du, mean, covariance = plant
    if Bu.shape[1] != known:
        Bu, Du = np.zeros((len(A), known)), np.zeros((len(C), known))
    spread = float(count) ** 0.5
    return Plant(
        Model(A, spread * B, C, spread * D, L),
        count * Bu,
        count * Du,
        count * mean,
        None if covariance is None else count * covariance,
    )


def stacked(plants: Sequence[Plant]) -> Plant:
    """Independent plants side by side, with the sum of their ``L x`` wanted."""
    A, B, C, D, L = zip(*(plant.model for plant in plants), strict=True)
    covariances = [plant.covariance for plant in plants if plant.covariance is not None]
    return Plant(
        Model(*map(block_diagonal, (A, B, C, D)), np.hstack(L)),  # type: ignore[call-arg]
        np.vstack([plant.Bu for plant in plants]),
        np.vstack([plant.Du for plant in plants]),
        np.concatenate([plant.mean for plant in plants]),
        block_diagonal(covariances) if covariances else None,
    )


def visible_part(plant: Plant) -> tuple[Plant, Array]:
    """Drop the modes that neither y nor ``L x`` shows. Also returns the map to the new state."""
    (A, B, C, D, L), Bu, Du, mean, covariance = plant
    shown = np.vstack([C, L])
    scales = state_scales(A, B, shown)
    rows = observable_rows(A / scales[:, None] * scales, shown * scales)
    if len(rows) == len(A):
        return plant, np.eye(len(A))
    forward, back = rows / scales, (rows * scales).T
    model = Model(forward @ A @ back, forward @ B, C @ back, D, L @ back)
    if covariance is not None:
        covariance = forward @ covariance @ forward.T
    return Plant(model, forward @ Bu, Du, forward @ mean, covariance), forward
