"""What is assumed of participants who enter and leave, where the query does not say.

Unless an initial state is given, a newcomer is like those who are there already: stationary in the
stable modes, and scattered about their mean in the others.
"""

import numpy as np

from ..core.checks import Array
from .models import Plant
from .modes import modes_of, stationary_factor

STAY = 30  # The mean stay, in steps, for which `mse` is predicted. `std` follows the real turnover.
_SCATTER_STEPS = 8  # Newcomers are usually as scattered as so many steps of noise make them.
_RESOLUTION = 0.01  # Of the bound: a noise level for signals whose model gives them none.


def own_noise(plant: Plant) -> tuple[Array, Array]:
    """The columns of B and D that no other participant shares."""
    first = plant.model.B.shape[1] - plant.shared
    return plant.model.B[:, :first], plant.model.D[:, :first]


def lasting_part(plant: Plant) -> Array:
    """The matrix that keeps the modes of a state that are not stable, and drops the others."""
    return modes_of(plant.model).projector(plant.model.A)


def stable_scatter(plant: Plant, noise: Array) -> Array:
    """A factor of the covariance that the columns `noise` of B keep up in the stable modes."""
    factor = stationary_factor(plant.model, modes_of(plant.model), noise)
    return factor - lasting_part(plant) @ factor


def lasting_scatter(plant: Plant, bound: float) -> Array:
    """A factor of the usual covariance of newcomers about the mean, in the lasting modes.

    Some modes, such as a constant, have no noise. So it also holds the error with which one
    participant's own readings would show them.
    """
    (A, _, C, _, _), (B, D) = plant.model, own_noise(plant)
    lasting = modes_of(plant.model).lasting
    levels = np.hypot(np.linalg.norm(D, axis=1), _RESOLUTION * bound)[:, None]
    pushes, shown = [B], [C / levels]
    for _ in range(_SCATTER_STEPS - 1):
        pushes.append(A @ pushes[-1])
    for _ in range(max(_SCATTER_STEPS, lasting.shape[1]) - 1):
        shown.append(shown[-1] @ A)
    seen = np.vstack(shown) @ lasting
    blur = lasting @ np.linalg.pinv(seen, rtol=1e-9) if seen.size else np.zeros((len(A), 0))
    return lasting_part(plant) @ np.hstack([*pushes, blur])
