"""A series that cannot be negative and lies far below its noise, such as sparse counts.

Kalman filters know neither that such a level is near zero, nor that it moves in proportion to its
size. So a Markov chain keeps the chance of each level on a geometric grid, with the exact law of
the noise. For a group the grid holds its ratio to the other groups. The chain and the earlier
stages, here called its rival, vote by how well they have predicted. A series that stands above its
noise is so left to the rival.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from .guard import Judged
from .observations import Denoised, Observations, backward, compiled, joined
from .timeline import Timeline

GRID = 1.3 ** np.arange(-31.0, 19.0)
LEAST_SCALE = 0.01  # In deviations of the noise, so that a group can stand out from empty ones.
TIGHT = 100.0  # An upper limit below so many deviations of the noise says what size to expect.
SWITCH = 1e-5  # The chance per step that the groups' shares turn from fixed to free, or back.
TWO_PASSES = 0.75  # The variance of the mean of two passes, in that of one. Both miss the scatter.
SETTLED = 30  # The steps after which one direction of the smoother is as good as the other.


class Pace(NamedTuple):
    """One way in which a level moves. The chances are per step."""

    creep: float  # The chance of a move to each neighbour on the grid.
    leap: float  # That of a move to any level.
    usual: float  # How usual this pace is.
    scatter: float  # That of the values about their level, over the level. The noise hides it.


class Chain(NamedTuple):
    paces: Array
    leave: float  # The chance per step that the rival takes over.
    first_rival: float  # Its chance at first.


def _free(scatter: float) -> Chain:
    """A level that is steady, wanders or comes in bursts."""
    paces = [
        Pace(1e-3, 1e-5, 0.65, 0.5 * scatter),
        Pace(0.06, 5e-4, 0.2, scatter),
        Pace(0.3, 0.02, 0.15, scatter),
    ]
    return Chain(np.array(paces), leave=1e-4, first_rival=0.2)


# One faint group cannot show that its share is fixed, but all of them together can.
FIXED = Chain(np.array([Pace(3e-4, 1e-5, 1.0, 0.15)]), leave=3e-6, first_rival=0.003)
CHAINS = {"alone": (_free(0.7),), "pool": (_free(0.15),), "group": (_free(1.2), FIXED)}


class ChainMemory(NamedTuple):
    chances: Array  # (rows, paces, grid)
    scalars: Array  # The rival's chance, the frequency of spikes, and the steps lost in a row.


class FaintMemory(NamedTuple):
    chains: tuple[ChainMemory, ...]
    fixed: Array  # The chance that the groups' shares are fixed.
    votes_from: Array  # How many steps must have been measured before the chains may vote.


class Scale(NamedTuple):
    """The series of which each row is a multiple, and the variance of its error."""

    values: Array
    variance: Array


class FaintFilter:
    """The last stage for a series "alone", for a "pool" of groups, or for a "group".

    A group's grid holds multiples of a `Scale`, and the others' deviations of the noise. `highest`
    is the upper limit in those deviations.
    """

    def __init__(self, role: str, heavy_tails: bool, highest: float = math.inf) -> None:
        self._chains, self._heavy_tails, logs = CHAINS[role], heavy_tails, np.log(GRID)
        self._is_alone = role == "alone"
        if role == "group":  # Groups tend to be alike, or else most are far below their mean.
            prior = np.exp(-2 * (logs + 0.12) ** 2) + 0.2 * np.exp(-((logs + 1.3) ** 2) / 5)
        else:  # No size is more natural than another, unless a tight limit hints at one.
            hint = highest / 10 if highest < TIGHT else 0.0
            prior = (min(4, max(highest, GRID[1])) > GRID) * (GRID / np.maximum(GRID, hint)) ** 0.7
        self._prior = prior / prior.sum()

    def start(self, rows: int) -> FaintMemory:
        chains = tuple(
            ChainMemory(
                np.tile((1 - rival) * np.outer(Pace(*paces.T).usual, self._prior), (rows, 1, 1)),
                np.tile([rival, 0.0, 0.0], (rows, 1)),
            )
            for paces, _, rival in self._chains
        )
        return FaintMemory(chains, np.array([0.8]), np.zeros(1))

    def run(
        self,
        memory: FaintMemory,
        timeline: Timeline,
        seen: Observations,
        scale: Scale | None,
        rival: Judged,
    ) -> Denoised:
        """Improve on the estimates of `rival`. Updates `memory`."""
        return self._voted(seen, rival.found, self._sifted(memory, timeline, seen, scale, rival))

    def both_ways(
        self,
        memory: FaintMemory,
        timeline: Timeline,
        seen: Observations,
        scale: Scale | None,
        smoothed: Denoised,
        passes: tuple[Judged, Judged],
    ) -> Denoised:
        """Improve on `smoothed`, by voting against the rival's forward and backward `passes`."""
        ahead = self._sifted(memory, timeline, seen, scale, passes[0])
        turned = timeline.reversed(), seen.reversed(), scale and Scale(*map(backward, scale))
        back = self._sifted(self.start(len(seen.values)), *turned, passes[1])
        one, other = _moments(ahead), _moments(back)
        within = joined(one[2] - one[1] ** 2, other[2] - other[1] ** 2, timeline, SETTLED)
        both = [joined(*pair, timeline, SETTLED) for pair in zip(ahead, back, strict=True)]
        vote, moments = both[0], _moments(np.array(both))
        # The passes err apart, so their mean errs less, unless they are seen to disagree.
        between = moments[2] - moments[1] ** 2 - within
        moments[2] = moments[1] ** 2 + np.maximum(TWO_PASSES * within, between)
        # Where either pass has ruled the chain out, the other has only yet to notice.
        vote = np.minimum(vote, 2 * np.minimum(ahead[0], backward(back[0])))
        return self._voted(seen, smoothed, np.array([vote, *(vote * moments)]))

    def _sifted(
        self,
        memory: FaintMemory,
        timeline: Timeline,
        seen: Observations,
        scale: Scale | None,
        rival: Judged,
    ) -> Array:
        """The vote, and that times the means of the root, of the value and of the square."""
        density = rival.density
        if not timeline.before.measured:  # The rival predicts nothing for the first value.
            density = np.where(timeline.measured == 1, 0.2 / (1 + np.abs(seen.values)), density)
        unit = np.sqrt(seen.unit)
        if scale is None:
            scale = Scale(unit, np.zeros(unit.shape))
        else:
            scale = Scale(np.maximum(scale.values, LEAST_SCALE * unit), scale.variance)
        results = np.empty((len(self._chains), 5, *seen.values.shape))
        for chain, own, result in zip(self._chains, memory.chains, results, strict=True):
            model = GRID, self._prior, chain.paces, chain.leave, self._heavy_tails
            compiled().sift(
                *model, seen.values, seen.noise, *scale, rival.found.surprise, density, *own, result
            )
        found = results[0, :4]
        if len(results) > 1:
            fixed = np.empty(len(timeline.lost))
            compiled().choose(results[1, 4], results[0, 4], SWITCH, memory.fixed, fixed)
            found = (1 - fixed) * found + fixed * results[1, :4]
        if timeline.before.measured < memory.votes_from[0]:
            found *= timeline.measured >= memory.votes_from
        return found

    def _voted(self, seen: Observations, rival: Denoised, sifted: Array) -> Denoised:
        """Updates the estimates of `rival`, and returns it."""
        compiled().vote(self._is_alone, seen.values, sifted, rival.correction, rival.variance)
        return rival


def _moments(sifted: Array) -> Array:
    """The means of the root, of the value and of the square."""
    return sifted[1:] / (sifted[0] + 1e-300)
