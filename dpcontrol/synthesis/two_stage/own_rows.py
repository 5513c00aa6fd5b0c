"""Faint rows of the channel for single signals, which show modes that the mixing would hide."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ...core.checks import Array
from ...linear.algebra import gramian_factor
from ...linear.models import Model
from .kinds import NEAR_CIRCLE, ParticipantKind, side_by_side, transformed

# The share of each signal's allowance that is spent on learning constants. The error rises by at
# most as much, and learning takes at most its inverse times as long as with no mixing.
LEARNING_SHARE = 0.01
_LEARNING_STEPS = 1024  # Seasonal patterns count as alike unless they part within this time.
_ROUNDING = 1e-10


def with_own_rows(D: Array, kinds: Sequence[ParticipantKind], share: float) -> Array:
    """Move a `share` of the allowance from D to a row for each signal that may not settle.

    The error rises by a factor of ``1 / (1 - share)`` at most.
    """
    lasting = [np.abs(np.linalg.eigvals(kind.whole.A)) > 1 - NEAR_CIRCLE for kind in kinds]
    own = np.repeat([modes.any() for modes in lasting], [len(kind.protected) for kind in kinds])
    if not own.any():
        return D
    return np.vstack([math.sqrt(1 - share) * D, math.sqrt(share) * np.eye(len(own))[own]])


def hides_constants(D: Array, kinds: Sequence[ParticipantKind]) -> bool:
    """Whether behind D a wanted constant, trend or seasonal pattern is learned too slowly.

    No noise drives these, so they do not count in the steady error, for which D was chosen. But
    their start is unknown.
    """
    if all(len(kind.model.A) == len(kind.whole.A) and not kind.shared for kind in kinds):
        return False
    A, _, C, _, L = side_by_side(kinds, [_on_the_circle(kind.whole) for kind in kinds])
    if not L.any():
        return False
    mixed = np.vstack([D @ C[: D.shape[1]], C[D.shape[1] :]])
    # Factors of the information that the first steps give on the start, without and with mixing.
    full, behind = (gramian_factor(A.T, seen.T, _LEARNING_STEPS) for seen in (C, mixed))
    if full is None or behind is None:
        return True
    # In these units, the start's covariance without mixing is the identity.
    whitening = np.linalg.pinv(full, _ROUNDING)
    behind, wanted = whitening @ behind, whitening @ L.T
    information = behind @ behind.T + _ROUNDING * np.eye(len(behind))
    variances = np.sum(wanted * np.linalg.solve(information, wanted), axis=0)
    return bool((LEARNING_SHARE * variances > np.sum(wanted**2, axis=0)).any())


def _on_the_circle(model: Model) -> Model:
    """The model's motion in the modes that neither grow nor fade."""
    _, basis, count = scipy.linalg.schur(
        model.A, sort=lambda real, imaginary: abs(math.hypot(real, imaginary) - 1) < NEAR_CIRCLE
    )
    part = transformed(model, basis[:, :count].T, basis[:, :count])
    wanted = np.abs(part.L) > _ROUNDING * np.linalg.norm(model.L, axis=1, keepdims=True)
    return part._replace(L=part.L * wanted)
