"""Series of one kind, one for each group, which learn from each other.

The mean of many groups has far less noise than each. It is learned first, and each group then
learns how it differs from that mean. The groups are dealt into folds, and each follows the mean
of the other folds only: the guard needs predictions that hold none of the value's own noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...core.checks import Array
from .means import UNIFORM
from .seasons import Season
from .series import Observations, averaging, backward, delayed, joined, running_mean
from .state import Memory
from .tracker import Common, Estimate, Tracker

FOLDS = 8  # More leave fewer groups out of each mean, and cost one more series each.
SHARE_RATE = 0.003  # How fast a group's share of the total is updated.
OFFSET = 0.15  # The variance of a group's mean about the others', in squared half ranges.
WORTH = 1.0  # The pool's noise, scaled to a group and in the group's own, that halves its loading.


class Panel:
    """Totals, which are alike up to a factor, or else means, which are about equal."""

    def __init__(
        self, rows: int, seasons: Sequence[Season], *, totals: bool, heavy_tails: bool
    ) -> None:
        self._rows, self._folds, self._totals = rows, min(rows, FOLDS), totals
        self._fold = np.arange(rows) % self._folds
        vague = math.inf if totals else UNIFORM
        self._pools = Tracker(seasons, vague=vague, heavy_tails=False, shared=False)
        vague = OFFSET if rows > 1 and not totals else vague
        self._groups = Tracker(seasons, vague=vague, heavy_tails=heavy_tails, shared=rows > 1)

    def start(self) -> Memory:
        memory = {"groups": self._groups.start(self._rows)}
        if self._rows == 1:
            return memory
        return memory | {
            "pools": self._pools.start(self._folds),
            "shares": np.zeros((3, self._rows)),
        }

    def run(self, memory: Memory, first: int, seen: Observations) -> Estimate:
        """Estimate each value from the present and the past. Updates `memory`."""
        if self._rows == 1:
            return self._groups.run(memory["groups"], first, seen)
        pooled = self._pooled(seen)
        correction, _, shape = self._pools.run(memory["pools"], first, pooled)
        pool = pooled.values - correction
        share = self._share(memory["shares"], first, seen.values, pool)
        common = self._common(pool, shape, share, seen, pooled)
        return self._groups.run(memory["groups"], first, seen, common)

    def smooth(self, seen: Observations) -> Estimate:
        """Estimate each value from all of them."""
        if self._rows == 1:
            return self._groups.smooth(seen)
        pooled = self._pooled(seen)
        correction, _, shape = self._pools.smooth(pooled)
        pool = pooled.values - correction
        ahead = self._share(np.zeros((3, self._rows)), 0, seen.values, pool)
        back = self._share(np.zeros((3, self._rows)), 0, backward(seen.values), backward(pool))
        share = joined(ahead, back, np.minimum(np.arange(pool.shape[1]), 1 / SHARE_RATE))
        return self._groups.smooth(seen, self._common(pool, shape, share, seen, pooled))

    def forecast(self, memory: Memory, first: int, unseen: Observations) -> tuple[Array, Array]:
        """The mean and variance of the values from step `first` on."""
        if self._rows == 1:
            return self._groups.forecast(memory["groups"], first, unseen)[:2]
        pooled = self._pooled(unseen._replace(noise=unseen.unit)).unseen(unseen.values.shape[1])
        pool, doubt, shape = self._pools.forecast(memory["pools"], first, pooled)
        share = memory["shares"][2, :, None] if self._totals else np.ones(1)
        common = self._common(pool, shape, share, unseen, pooled)
        mean, variance, _ = self._groups.forecast(memory["groups"], first, unseen, common)
        return mean, variance + common.loading**2 * doubt[self._fold]

    def _pooled(self, seen: Observations) -> Observations:
        """For each fold, the mean of the other folds, weighted by precision."""
        terms = np.zeros((3, math.ceil(self._rows / self._folds) * self._folds, seen.unit.shape[1]))
        terms[:, : self._rows] = seen.values / seen.noise, 1 / seen.noise, 1 / seen.unit
        # Unlike sum, cumsum adds in one order whatever the length of the block.
        sums = terms.reshape(3, -1, self._folds, terms.shape[2]).cumsum(axis=1)[:, -1]
        others = np.zeros(sums.shape)
        others[:, 1:] += sums[:, :-1].cumsum(axis=1)
        others[:, :-1] += sums[:, :0:-1].cumsum(axis=1)[:, ::-1]
        total, precision, usual = others
        return Observations(total / precision, 1 / precision, 1 / usual)

    def _share(self, memory: Array, first: int, values: Array, pool: Array) -> Array:
        """The factor from the pool to each group, by least squares over the steps before."""
        if not self._totals:
            return np.ones(values.shape)
        pool, rates = pool[self._fold], averaging(first, values.shape[1], SHARE_RATE)
        cross = running_mean(values * pool, rates, memory[0])
        square = running_mean(pool * pool, rates, memory[1])
        return delayed(cross / (square + rates), memory[2])

    def _common(
        self, pool: Array, shape: Array, share: Array, seen: Observations, pooled: Observations
    ) -> Common:
        # A large group has nothing to learn from small ones, whose noise it would magnify.
        magnified = share * share * pooled.unit[self._fold] / (WORTH * seen.unit)
        loading = share / (1 + magnified * magnified)
        return Common(shape[self._fold], (pool - shape)[self._fold], loading)
