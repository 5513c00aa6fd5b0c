"""The filters that no other beats on both error and sensitivity."""

import math
from collections.abc import Sequence
from itertools import pairwise

from ....queries import StateQuery
from .design import Norms, kalman_filters, norms_of, propose, require_tractable, working

# Finer than a plot can show.
_GAP = 2e-3

# The sweep ends where this many times the Kalman filter's error buys all of its sensitivity.
_HEAVIEST = 1e3


def frontier(queries: Sequence[StateQuery], points: int, weight: float | None) -> list[Norms]:
    """Up to `points` filters by increasing sensitivity, with the best for `weight` among them.

    The curve is convex, so the slope of a chord is a weight whose best filter lies between its
    ends. Splitting the chord that spans the most area puts the points where the curve bends.
    """
    require_tractable(queries)
    with working("trade-off curve") as report:
        kalman = norms_of(queries, kalman_filters(queries))
        if not kalman.sensitivity > 0:
            return [kalman]
        heaviest = max(_HEAVIEST * kalman.error / kalman.sensitivity**2, 10 * (weight or 0))
        planned = [each for each in (weight, heaviest or kalman.sensitivity**-2) if each]
        found, tried = [kalman], set()
        for index in range(2, points + 1):
            report(f"filter {index} of {points}")
            chords = [chord for chord in pairwise(found) if chord not in tried]
            if planned:
                slope = planned.pop(0)
            elif chords:
                tried.add(chord := max(chords, key=lambda ends: _area(*ends)))
                calm, sharp = chord
                slope = (calm.error - sharp.error) / (sharp.sensitivity**2 - calm.sensitivity**2)
            else:
                break
            candidates, _ = propose(queries, slope, lambda _: None, _GAP)
            found = _undominated([*found, norms_of(queries, candidates[0])])
        return found


def _area(calm: Norms, sharp: Norms) -> float:
    return (calm.error**0.5 - sharp.error**0.5) * (sharp.sensitivity - calm.sensitivity)


def _undominated(points: Sequence[Norms]) -> list[Norms]:
    kept: list[Norms] = []
    for point in sorted(points, key=lambda point: (point.sensitivity, point.error)):
        if math.isfinite(sum(point)) and (not kept or point.error < kept[-1].error):
            kept.append(point)
    return kept
