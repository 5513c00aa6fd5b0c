"""Noisy histograms of how far the participants' readings reach. This is `choose_clip`'s privacy.

Each participant is reduced to a few quantiles of their own readings. In each histogram they count
once, in a bin that depends only on those quantiles and on earlier noisy histograms. So `rounds`
histograms are a count by group with all its steps hidden, which the channel certifies.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ..core.budget import Budget
from ..core.channel import Channel, Source
from ..core.checks import Array
from ..core.noise.bits import RandomBits
from ..core.series import Sending, WindowAdjacency
from ..core.systems import static
from ..data.pooled import fold_readings
from ..data.tracks import Tile

# The shares of a participant's own readings that may lie beyond their low or their high.
TAILS = 4.0 ** -np.arange(1, 8)
_MOST_PARTICIPANTS = 2**40  # More than memory can hold, so that no number has to be refused.

# From one participant's low and high to a number, for all participants at once.
Measure = Callable[[Array, Array], Array]


class Extremes:
    """Each participant's own low and high, for each of `TAILS`. They are private."""

    def __init__(self, data: Any, id: Hashable, value: Any) -> None:
        parts = fold_readings(data, _Quantiles(), id=id, value=value)
        self._ends = np.concatenate([np.empty((2, len(TAILS), 0)), *parts], axis=2)

    def census(self, budget: Budget, bins: int, rounds: int, bits: RandomBits) -> "Census":
        """`rounds` histograms that together spend `budget`."""
        return Census(self._ends, budget, bins, rounds, bits)


class Census:
    """Histograms with noise of standard deviation `sigma` on each count."""

    def __init__(
        self, ends: Array, budget: Budget, bins: int, rounds: int, bits: RandomBits
    ) -> None:
        self._ends, self._bits = ends, bits
        self._sending = Sending(1.0, 1.0, groups=bins, optional=True)
        adjacency = WindowAdjacency(self._sending, rounds)
        source = Source(static(np.eye(bins)), adjacency, _MOST_PARTICIPANTS)
        self._channel = Channel([source], budget, horizon=rounds)  # It refuses a further round.
        self._state, self.sigma = self._channel.start(), self._channel.sigma

    def histogram(self, measure: Measure, tail: int, edges: Array) -> Array:
        """How many have a positive measure, between each two of the ``bins - 1`` rising `edges`.

        The first bin is all up to the first edge, and the last is all beyond the last.
        """
        with np.errstate(all="ignore"):
            measures = measure(*self._ends[:, tail])[:, None]
        bins = np.where(measures > 0, np.searchsorted(edges, measures), -1)

        def feed(index: int, totals: Array) -> None:
            intake = self._channel.intakes[index]
            self._sending.add(np.ones(bins.shape), bins, 0, intake, totals, np.zeros(1))

        counts, self._state = self._channel.run(self._state, feed, 1, self._bits)
        return counts[:, 0]


class _Quantiles:
    """A `Folder` of (2, tails, participants) arrays."""

    def start(self) -> list[Array]:
        return []

    def add(self, total: list[Array], tile: Tile) -> None:
        readings = tile.values[:, 0]
        counts = np.count_nonzero(~np.isnan(readings), axis=1)
        if not counts.any():
            return
        ordered, last = np.sort(readings[counts > 0], axis=1), counts[counts > 0] - 1
        who = np.arange(len(ordered))
        # Readings that rest at one end do not count towards the other end's tail. Otherwise
        # someone who is nearly always at zero would seem never to leave it.
        below_top = np.count_nonzero(ordered < ordered[who, last][:, None], axis=1)
        above_bottom = np.count_nonzero(ordered > ordered[:, :1], axis=1)
        lows = ordered[who, (TAILS[:, None] * below_top).astype(int)]
        highs = ordered[who, last - (TAILS[:, None] * above_bottom).astype(int)]
        total.append(np.array([lows, highs]))

    def merge(self, part: list[Array], total: list[Array]) -> None:
        total.extend(part)
