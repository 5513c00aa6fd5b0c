"""Public models of the participants, alone and summed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from ..core.systems import Matrices
from .algebra import block_diagonal, observable_rows, state_scales


class Model(NamedTuple):
    """``x+ = A x + B w``, ``y = C x + D w`` with unit white noise w; ``L x`` is wanted."""

    A: Array
    B: Array
    C: Array
    D: Array
    L: Array


class Plant(NamedTuple):
    """A model with known inputs, ``x+ += Bu u`` and ``y += Du u``, and its initial state's law.

    The last `shared` noise inputs are the same signals in every plant that has them. Unless
    `unknown_start`, a `covariance` of None means that the plant starts at its `mean`.
    """

    model: Model
    Bu: Array
    Du: Array
    mean: Array
    covariance: Array | None
    shared: int = 0
    unknown_start: bool = False


def total_of(plant: Plant, count: int, known: int) -> Plant:
    """The sum of `count` copies, which follows the same equations.

    Independent noises add up to sqrt(count) times one of them, and shared ones to `count` times,
    so `plant` must carry the other sqrt(count) of those already; see `with_shared_scaled`. `known`
    is the number of known inputs that the population has; a plant may ignore them.
    """
    (A, B, C, D, L), Bu, Du, mean, covariance = plant[:5]
    if Bu.shape[1] != known:
        Bu, Du = np.zeros((len(A), known)), np.zeros((len(C), known))
    spread = float(count) ** 0.5
    return plant._replace(
        model=Model(A, spread * B, C, spread * D, L),
        Bu=count * Bu,
        Du=count * Du,
        mean=count * mean,
        covariance=None if covariance is None else count * covariance,
    )


def with_shared_scaled(plant: Plant, factor: float) -> Plant:
    """The plant with its shared noise `factor` times as strong."""
    B, D = plant.model.B, plant.model.D
    factors = np.where(np.arange(B.shape[1]) < B.shape[1] - plant.shared, 1, factor)
    return plant._replace(model=plant.model._replace(B=B * factors, D=D * factors))


def process_noise(plant: Plant) -> NDArray[np.bool_]:
    """Which noise inputs move the state. The others only disturb the measurements."""
    return np.count_nonzero(plant.model.B, axis=0) > 0


def with_process_scaled(plant: Plant, factor: float) -> Plant:
    """The plant with its process noise `factor` times as strong."""
    (_, B, _, D, _), factors = plant.model, np.where(process_noise(plant), factor, 1)
    return plant._replace(model=plant.model._replace(B=B * factors, D=D * factors))


def stacked(plants: Sequence[Plant]) -> Plant:
    """Plants side by side, with the sum of their ``L x`` wanted."""
    A, B, C, D, L = zip(*(plant.model for plant in plants), strict=True)
    covariances = [plant.covariance for plant in plants if plant.covariance is not None]
    shared = [plant.shared for plant in plants]
    return Plant(
        Model(
            block_diagonal(A),
            noise_side_by_side(B, shared),
            block_diagonal(C),
            noise_side_by_side(D, shared),
            np.hstack(L),
        ),
        np.vstack([plant.Bu for plant in plants]),
        np.vstack([plant.Du for plant in plants]),
        np.concatenate([plant.mean for plant in plants]),
        block_diagonal(covariances) if covariances else None,
        max(shared),
        any(plant.unknown_start for plant in plants),
    )


def noise_side_by_side(matrices: Sequence[Array], shared: Sequence[int]) -> Array:
    """Stack matrices that act on noise. Each keeps its own columns, but for its last `shared`."""
    own, common = [], []
    for matrix, columns in zip(matrices, shared, strict=True):
        first = matrix.shape[1] - columns
        own.append(matrix[:, :first])
        common.append(matrix[:, first:] if columns else np.zeros((len(matrix), max(shared))))
    return np.hstack([block_diagonal(own), np.vstack(common)])


def visible_part(plant: Plant) -> tuple[Plant, Array]:
    """Drop the modes that neither y nor ``L x`` shows. Also returns the map to the new state."""
    A, B, C, _, L = plant.model
    shown = np.vstack([C, L])
    scales = state_scales(A, B, shown)
    rows = observable_rows(A / scales[:, None] * scales, shown * scales)
    if len(rows) == len(A):
        return plant, np.eye(len(A))
    return projected(plant, rows / scales, (rows * scales).T), rows / scales


def projected(plant: Plant, forward: Array, back: Array) -> Plant:
    """The plant in the state ``forward @ x``, where ``forward @ back`` is the identity."""
    (A, B, C, D, L), covariance = plant.model, plant.covariance
    return plant._replace(
        model=Model(forward @ A @ back, forward @ B, C @ back, D, L @ back),
        Bu=forward @ plant.Bu,
        mean=forward @ plant.mean,
        covariance=None if covariance is None else forward @ covariance @ forward.T,
    )


def filtered(plant: Plant, system: Matrices) -> Plant:
    """The plant measured through `system`, whose states come last and start at rest."""
    (A, B, C, D, L), (F, G, H, K), covariance = plant.model, system, plant.covariance
    added = len(F)
    return plant._replace(
        model=Model(
            np.block([[A, np.zeros((len(A), added))], [G @ C, F]]),
            np.vstack([B, G @ D]),
            np.hstack([K @ C, H]),
            K @ D,
            np.pad(L, [(0, 0), (0, added)]),
        ),
        Bu=np.vstack([plant.Bu, G @ plant.Du]),
        Du=K @ plant.Du,
        mean=np.pad(plant.mean, (0, added)),
        covariance=None if covariance is None else np.pad(covariance, (0, added)),
    )


def with_measurement_noise(plant: Plant, levels: Array) -> Plant:
    """The plant with white noise of these deviations on its measurements, as its first inputs."""
    A, B, C, D, L = plant.model
    B, D = np.pad(B, [(0, 0), (len(levels), 0)]), np.hstack([np.diag(levels), D])
    return plant._replace(model=Model(A, B, C, D, L))
