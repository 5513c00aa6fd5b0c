"""A Kalman filter beside a fixed postfilter, for the sake of its check of the model."""

from collections.abc import Sequence

import numpy as np

from ..core.checks import Array
from ..core.errors import DesignError
from ..core.sums.prefilters import used_rows
from ..core.systems import Matrices, static
from ..linear.models import Plant, filtered, visible_part
from ..linear.modes import prior_of
from .errors import with_kalman
from .kalman import KalmanPostprocessor

# Of plants and prefilters together. The check's cost for each step grows with their square.
MOST_WATCHED_STATES = 200


def watcher_of(
    plants: Sequence[Plant], prefilters: Sequence[Matrices], levels: Array
) -> KalmanPostprocessor | None:
    """It makes the postfilter's assumption, that lasting modes start at their mean."""
    states = sum(len(plant.mean) for plant in plants) + sum(len(each.A) for each in prefilters)
    if states > MOST_WATCHED_STATES:
        return None
    measured, placing = [], []
    for plant, (A, B, C, D) in zip(plants, prefilters, strict=True):
        # Kinds that share noise start correlated, so this allows for the worst case.
        finite = prior_of([plant]).finite * (len(plants) ** 0.5 if plant.shared else 1)
        assumed = plant._replace(covariance=finite @ finite.T, unknown_start=False)
        rows = used_rows(Matrices(A, B, C, D))
        measured.append(visible_part(filtered(assumed, Matrices(A, B, C[rows], D[rows])))[0])
        placing.append(static(np.eye(len(levels))[:, rows]))
    try:
        return KalmanPostprocessor.of(with_kalman(measured, placing, levels, False))
    except (DesignError, np.linalg.LinAlgError):  # The prefilters hide a lasting mode.
        return None
