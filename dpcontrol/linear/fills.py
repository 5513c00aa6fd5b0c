"""Whether a value that is put in a gap could pass for one of the model's readings."""

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from .increments import shown_by
from .models import Model, Plant
from .modes import modes_of, prior_of

_WILD = 4.0  # In standard deviations.
_DOUBLINGS = 10  # The readings' law is taken at step 2 ** _DOUBLINGS.


def wandering(model: Model) -> NDArray[np.bool_]:
    """The signals that show a mode that is not stable."""
    return np.any(shown_by(model, modes_of(model).lasting), axis=1)


def is_wild(participant: Plant, fill: Array) -> bool:
    """It is, if it is far from the readings' mean, or if they wander far from any fixed value."""
    A, B, C, D, _ = model = participant.model
    wanders = wandering(model)
    if wanders.any() and participant.unknown_start:
        return True
    power, built, start = A, B @ B.T, prior_of([participant]).finite
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            power, built = power @ power, built + power @ built @ power.T
        noise = np.sum(D**2, axis=1)
        variance = np.sum(C @ built * C, axis=1) + np.sum((C @ power @ start) ** 2, axis=1) + noise
        near = np.abs(fill - C @ power @ participant.mean) <= _WILD * np.sqrt(variance)
        stays = variance <= _WILD**2 * (np.sum((C @ B) ** 2, axis=1) + noise)
    # Known inputs move the mean to where the model alone cannot say.
    is_driven = participant.Bu.any() or participant.Du.any()
    return not ((near | is_driven) & (stays | ~wanders)).all()
