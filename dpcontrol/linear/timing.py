"""What it does to a reading that it was made some way into its step.

A reading that is late by the share s of a step is taken to lie on the straight line to the next:
``y + s C (x+ - x)``. That matters for signals that drift without bound, such as a position. For the
others it only shifts the release in time, by less than a step.
"""

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from .fills import wandering
from .increments import idle_modes, shown_by
from .models import Model, Plant
from .modes import modes_of

_ROUNDING = 1e-12


def drift_of(plant: Plant) -> tuple[Array, Array]:
    """How each signal moves in one step, from the state and from the known inputs.

    The rows of signals that do not wander are zero.
    """
    A, _, C, _, _ = plant.model
    drift, kept = C @ A - C, wandering(plant.model)[:, None]
    drift[np.abs(drift) <= _ROUNDING * (np.abs(C) @ np.abs(A))] = 0
    return drift * kept, C @ plant.Bu * kept


def drifting(plant: Plant) -> NDArray[np.bool_]:
    """The signals for which the time of a reading matters."""
    return np.asarray(np.hstack(drift_of(plant)).any(axis=1))


def drift_is_unknown(plant: Plant) -> NDArray[np.bool_]:
    """The signals whose drift shows a mode that the increments cancel, and no filter follows."""
    return _shown(_of_drift(plant), idle_modes(plant.model, plant.model.L)[0])


def lags_without_bound(plant: Plant) -> NDArray[np.bool_]:
    """The signals whose own level is published, and whose drift may grow to any size."""
    model = plant.model
    is_cancelled = _shown(model, idle_modes(model, model.L)[0])
    return _shown(_of_drift(plant), modes_of(model).lasting) & ~is_cancelled


def _of_drift(plant: Plant) -> Model:
    return plant.model._replace(C=drift_of(plant)[0])


def _shown(model: Model, modes: Array) -> NDArray[np.bool_]:
    return np.asarray(shown_by(model, modes).any(axis=1))
