"""With servers, the public counts from which the aggregator learns who took part.

They travel beside the shares, in the clear and without noise, and hold only what the query says
is public: which owners had gaps, or how many participants came, stayed and went.
"""

import numpy as np

from ..core.checks import Array
from ..core.presence.places import AWAY, CONTRIBUTING, OUTSIDE, PLACES, REMEMBERED, WARMING

MOVES = 6  # The rows of `moves_of`.
_EXACT = 2.0**20  # Fractions of a participant are multiples of 1 / _EXACT, so they add up exactly.


def moves_of(sizes: Array, flows: Array) -> Array:
    """One device's (MOVES, time) counts, from its own (time + 1, places) `sizes` and `flows`."""
    now, arrived = sizes[1:].T, flows.sum(axis=1).T
    return np.array([
        now[WARMING], now[CONTRIBUTING], flows[:, OUTSIDE].sum(axis=1),
        now[WARMING] - arrived[WARMING], now[CONTRIBUTING] - arrived[CONTRIBUTING],
        flows[:, WARMING, CONTRIBUTING],
    ])  # fmt: skip


def flows_from(before: Array, moves: Array) -> Array:
    """The flows that the summed counts show. Whoever sent nothing has gone away."""
    flows, sizes = np.zeros((moves.shape[1], PLACES, PLACES)), before.copy()
    for moving, (warming, contributing, new, *kept) in zip(flows, moves.T.tolist(), strict=True):
        # A device whose last message was lost reports a place in which it was not counted.
        promoted = min(kept[2], sizes[WARMING])
        still_warming = min(kept[0], sizes[WARMING] - promoted)
        still_contributing = min(kept[1], sizes[CONTRIBUTING])
        arriving = {
            WARMING: warming - still_warming,
            CONTRIBUTING: contributing - still_contributing - promoted,
        }
        returning = min(sum(arriving.values()) - new, sizes[AWAY])
        for place, number in arriving.items():
            moving[AWAY, place] = back = min(returning, number)
            moving[OUTSIDE, place], returning = number - back, returning - back
        forgotten = (sizes[AWAY] - moving[AWAY].sum()) / REMEMBERED
        moving[AWAY, OUTSIDE] = np.floor(forgotten * _EXACT) / _EXACT
        moving[WARMING, CONTRIBUTING] = promoted
        moving[WARMING, AWAY] = sizes[WARMING] - promoted - still_warming
        moving[CONTRIBUTING, AWAY] = sizes[CONTRIBUTING] - still_contributing
        sizes += moving.sum(axis=0) - moving.sum(axis=1)
    return flows
