"""Minimise a function of one variable whose every value costs an SDP."""

from __future__ import annotations

import math
from collections.abc import Callable

_FIRST_STEP = 1.0
_PROBES = (0.0, 2.0, -2.0, 5.0, -5.0, 9.0, 14.0)  # Tried in turn until the cost is defined.
_MAX_CALLS = 16
_RELATIVE_GAIN = 1e-4  # Stop when no more than this can be expected.
_KINK_GAIN = 2e-3  # A parabola is believed when a kink could hide no more than this.
_RESOLUTION = 0.02


def minimize(cost: Callable[[float], float]) -> float:
    """Return the best point found by a search that starts at zero.

    The cost is positive, and ``inf`` where it is undefined, which SciPy's
    bracketing methods do not allow. The search steps outward until the best
    point has a neighbour on each side, then follows parabolas.
    """
    values: dict[float, float] = {}
    point: float | None = 0.0
    while point is not None and len(values) < _MAX_CALLS:
        values[point] = cost(point)
        point = _next_point(values)
    return min(values, key=values.__getitem__)


def _next_point(values: dict[float, float]) -> float | None:
    """Propose where to look next, or None to stop."""
    points = sorted(values)
    best = min(values, key=values.__getitem__)
    if math.isinf(values[best]):
        return next((probe for probe in _PROBES if probe not in values), None)
    if len(points) == 1:
        return best + _FIRST_STEP

    enough = _RELATIVE_GAIN * values[best]
    i = points.index(best)
    if i in (0, len(points) - 1):
        inner = points[1] if i == 0 else points[-2]
        if len(points) > 2 and values[inner] - values[best] <= enough:
            return None  # The cost has levelled out.
        return best + (best - inner) * (1.0 if len(points) == 2 else 1.5)

    left, right = points[i - 1] - best, points[i + 1] - best
    rise_left, rise_right = (values[points[j]] - values[best] for j in (i - 1, i + 1))
    # A convex cost can fall on one side no faster than it rises on the other.
    hope = max(rise_right * -left / right, rise_left * right / -left)
    if hope <= enough or right - left < 2 * _RESOLUTION:
        return None
    if math.isfinite(rise_left + rise_right):
        slope_left, slope_right = rise_left / left, rise_right / right
        curvature = (slope_right - slope_left) / (right - left)
        vertex = (right - slope_right / curvature) / 2
        if curvature * vertex**2 > enough and abs(vertex) > _RESOLUTION:
            return best + vertex
        if hope < _KINK_GAIN * values[best]:
            return None
    return best + max(left, right, key=abs) / 3
