"""Coordinates in which a filter does not amplify its own rounding errors."""

import numpy as np

from ..core.balls import enclose, midpoints, precision
from ..core.gains.fir import is_shift_register
from ..core.gains.response import MOST_STATES
from ..core.systems import Matrices, connected
from .algebra import gramian_factor

_TOLERABLE = 100.0


def conditioned(system: Matrices) -> Matrices:
    """The same filter with an observability Gramian near the identity, if that helps.

    The companion form of a narrow filter amplifies rounding a billionfold, which would leave the
    core room for tiny readings only. The change of coordinates is as delicate, so it is done in
    high precision and rounded once.
    """
    A, B, C, D = connected(system)
    if not 1 < len(A) <= MOST_STATES or is_shift_register(A):
        return system
    seen, driven = gramian_factor(A.T, C.T), gramian_factor(A, B)
    if seen is None or driven is None:
        return system
    sizes = np.linalg.norm(seen, axis=1)
    if sizes @ np.linalg.norm(driven, axis=1) <= _TOLERABLE * np.linalg.norm(seen.T @ driven):
        return system
    # The diagonal keeps the factor invertible where a mode is not observable.
    factor = np.linalg.qr(np.vstack([seen.T, np.diag(1e-14 * (sizes + 1e-30 * sizes.max()))])).R
    with precision(512):
        forward = enclose(factor)
        back = forward.inv(nonstop=True)
        changed = forward * enclose(A) * back, forward * enclose(B), enclose(C) * back
        A, B, C = map(midpoints, changed)
    return Matrices(A, B, C, D) if np.isfinite(A).all() else system
