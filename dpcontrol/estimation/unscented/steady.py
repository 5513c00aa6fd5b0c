"""What the filter's error would settle at, if the model stayed as it is at its start."""

import math
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.errors import DesignError
from ...linear.algebra import spectral_radius
from ...linear.kalman import steady_kalman
from ...linear.models import Model
from .model import NonlinearModel
from .sigma_points import ModelFailure

_NARROW = 1e-3  # Of the start's deviations, so that the differences are derivatives.
_SETTLED = 0.02


class SteadyState(NamedTuple):
    """The error summed over the outputs, and the steps until a wrong start has faded."""

    mse: float
    settling_steps: float


def steady_state(model: NonlinearModel, mixing: Array, levels: Array) -> SteadyState:
    """Infinite if the linearised model has no stable filter, which the real one may still have."""
    if model.typical_inputs is not None:
        try:
            with np.errstate(all="ignore"):
                found = steady_kalman(_linearised(model, model.typical_inputs, mixing, levels))
        except (DesignError, ModelFailure, np.linalg.LinAlgError):
            pass
        else:
            radius = max(spectral_radius(found.filter.A), _SETTLED)
            return SteadyState(found.mse, math.ceil(math.log(_SETTLED) / math.log(radius)))
    return SteadyState(math.inf, math.inf)


def _linearised(model: NonlinearModel, known: Array, mixing: Array, levels: Array) -> Model:
    sizes = np.maximum(np.linalg.norm(model.start_factor, axis=0), _NARROW * np.abs(model.start))
    nudges, states = _NARROW * np.where(sizes > 0, sizes, 1), model.states
    update, output = model.near_start(known, np.diag(nudges))
    L = model.published(model.start, np.diag(nudges))[1][:states].T / nudges
    shown, pushes = output.factor[states:].dot(mixing.T), update.factor[states:]
    D = np.hstack([shown.T, mixing @ model.sensor_factor.T, np.diag(levels)])
    # The first columns of B and D are the noise inputs, and no other column is in both.
    B = np.pad(pushes[: model.noises].T, [(0, 0), (0, D.shape[1] - model.noises)])
    B = np.hstack([B, pushes[model.noises :].T])
    A, C = update.factor[:states].T / nudges, mixing @ output.factor[:states].T / nudges
    return Model(A, B, C, np.pad(D, [(0, 0), (0, B.shape[1] - D.shape[1])]), L)
