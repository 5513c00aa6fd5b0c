"""Noisy histograms of how far the participants' readings reach. This is `choose_clip`'s privacy.

Each participant is reduced to a few quantiles of their own readings. In each histogram they count
once, in a bin that depends only on those quantiles and on earlier noisy histograms. So `rounds`
histograms are a count by group with all its steps hidden, which the gate certifies.
"""

from collections.abc import Callable

import numpy as np

from .blocks import Tile, TiledBlock
from .budget import Budget
from .certificate import Source
from .checks import Array
from .contributions.series import SeriesRule, Window
from .gate import Batch, Gate
from .noise.bits import RandomBits
from .systems import static

# The shares of a participant's own readings that may lie beyond their low or their high.
TAILS = 4.0 ** -np.arange(1, 8)
_MOST_PARTICIPANTS = 2**40  # More than memory can hold, so that no number has to be refused.

# From one participant's low and high to a number, for all participants at once.
Measure = Callable[[Array, Array], Array]


class Histograms:
    """`rounds` histograms that together spend `budget`, each count with noise of size `sigma`.

    `quantiles` is the total of `Quantiles` over the participants, and is private.
    """

    def __init__(
        self, quantiles: list[Array], budget: Budget, bins: int, rounds: int, bits: RandomBits
    ) -> None:
        self._ends = np.concatenate([np.empty((2, len(TAILS), 0)), *quantiles], axis=2)
        counting = SeriesRule(1.0, 1.0, groups=bins, optional=True)
        source = Source(static(np.eye(bins)), Window(counting, rounds, _MOST_PARTICIPANTS, True))
        self._gate = Gate([source], budget, horizon=rounds)  # It refuses a further round.
        self._state, self._bits, self.sigma = self._gate.start(), bits, self._gate.sigma

    def histogram(self, measure: Measure, tail: int, edges: Array) -> Array:
        """How many have a positive measure, between each two of the ``bins - 1`` rising `edges`.

        The first bin is all up to the first edge, and the last is all beyond the last.
        """
        with np.errstate(all="ignore"):
            measures = measure(*self._ends[:, tail])[:, None]
        bins = np.where(measures > 0, np.searchsorted(edges, measures), -1)
        block = TiledBlock([Tile(range(len(bins)), 0, np.ones((len(bins), 1, 1)), bins)], 1)
        batch = Batch([block], [None], np.zeros((0, 1)))
        evidence, self._state = self._gate.run(self._state, batch, self._bits)
        return evidence.channel[:, 0]


class Quantiles:
    """A `Reducer` of each participant's own low and high, as (2, tails, participants) arrays."""

    def start(self) -> list[Array]:
        return []

    def add(self, total: list[Array], tile: Tile) -> None:
        readings = np.where(np.isinf(tile.values), np.nan, tile.values)[:, 0]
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
