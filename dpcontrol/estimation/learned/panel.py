"""Series of one kind, one for each group, which learn from each other.

The mean of many groups has far less noise than each. It is learned first, and each group then
learns how it differs from that mean. The groups are dealt into folds, and each follows a pool, the
mean of the other folds only: the guard needs predictions that hold none of the value's own noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from .denoiser import Borrowed, Denoiser, DenoiserMemory
from .means import UNIFORM
from .observations import Denoised, Observations, backward, compiled, joined
from .seasons import Season
from .timeline import Timeline

FOLDS = 8  # More leave fewer groups out of each mean, and cost one more series each.
SHARE_RATE = 0.003  # How fast a group's share of the total is updated.
OFFSET = 0.15  # The variance of a group's mean about the others', in squared half ranges.
WORTH = 1.0  # The pool's noise, scaled to a group and in the group's own, that halves its loading.


class PanelMemory(NamedTuple):
    groups: DenoiserMemory
    pools: DenoiserMemory | None = None  # One for each fold, and last the mean of all groups.
    shares: Array | None = None  # The regression of each group on its pool.


class PanelFit(NamedTuple):
    """The estimates of the groups, and with several groups what ties their errors together."""

    groups: Denoised
    whole: Denoised | None = None  # Of the mean of all groups.
    whole_noise: Array | None = None
    shared: Array | None = None  # The part of each group's standard error that is its pool's.

    def innovations(self, seen: Observations) -> Array:
        """The errors of the predictions, scaled to be unit white noise."""
        own = self.groups.surprise / np.sqrt(self.groups.doubt + seen.noise)
        if self.whole is None:
            return own
        # A group's prediction uses the other groups' present values, which hides a change that all
        # share. So the mean over the groups is replaced by the innovation of their mean.
        common = self.whole.surprise / np.sqrt(self.whole.doubt + self.whole_noise)
        return own - own.mean(axis=0) + common / math.sqrt(len(own))

    def correlation(self) -> Array:
        """At each step, the one correlation between groups that gives their sum its error."""
        variance = self.groups.variance
        if self.whole is None or self.shared is None:
            return np.zeros(variance.shape[1])
        rows, apart = len(variance), variance.sum(axis=0)
        together = apart + self.shared.sum(axis=0) ** 2 - (self.shared**2).sum(axis=0)
        together = np.minimum(together, np.maximum(rows**2 * self.whole.variance, apart))
        most = np.maximum(np.sqrt(variance).sum(axis=0) ** 2 - apart, 1e-300)
        return np.clip((together - apart) / most, -1 / (rows - 1), 1)


class Panel:
    """Totals, which are alike up to a factor, or else means, which are about equal."""

    def __init__(
        self, rows: int, seasons: Sequence[Season], *, totals: bool, heavy_tails: bool
    ) -> None:
        self._rows, self._folds, self._totals = rows, min(rows, FOLDS), totals
        self._fold = np.arange(rows) % self._folds
        vague = math.inf if totals else UNIFORM
        self._pools = Denoiser(seasons, vague=vague, heavy_tails=False, shared=False)
        vague = OFFSET if rows > 1 and not totals else vague
        self._groups = Denoiser(seasons, vague=vague, heavy_tails=heavy_tails, shared=rows > 1)

    def start(self) -> PanelMemory:
        groups = self._groups.start(self._rows)
        if self._rows == 1:
            return PanelMemory(groups)
        return PanelMemory(groups, self._pools.start(self._folds + 1), np.zeros((4, self._rows)))

    def fit(
        self, memory: PanelMemory, timeline: Timeline, seen: Observations, smooth: bool
    ) -> PanelFit:
        """Estimate each value from the present and the past, or from all. Updates `memory`."""
        denoise = Denoiser.smooth if smooth else Denoiser.run
        if memory.pools is None or memory.shares is None:
            return PanelFit(denoise(self._groups, memory.groups, timeline, seen)[0])
        pooled = self._pooled(seen)
        pools, shape = denoise(self._pools, memory.pools, timeline, pooled)
        pool, shape = (pooled.values - pools.correction)[self._fold], shape[self._fold]
        share = self._share(memory.shares, timeline, seen.values, pool, smooth)
        # A large group has nothing to learn from small ones, whose noise it would magnify.
        magnified = share * share * pooled.unit[self._fold] / (WORTH * seen.unit)
        loading = share / (1 + magnified * magnified)
        borrowed = Borrowed(shape, pool - shape, loading)
        groups = denoise(self._groups, memory.groups, timeline, seen, borrowed)[0]

        shared = loading * np.sqrt(pools.variance)[self._fold]
        groups.variance[:, timeline.lost] += shared[:, timeline.lost] ** 2
        shared *= np.maximum(1 - groups.variance / seen.noise, 0)
        return PanelFit(groups, Denoised(*(x[-1] for x in pools)), pooled.noise[-1], shared)

    def _pooled(self, seen: Observations) -> Observations:
        """For each fold the mean of the other folds, and then of all, weighted by precision."""
        terms = np.zeros((3, math.ceil(self._rows / self._folds) * self._folds, seen.unit.shape[1]))
        terms[:, : self._rows] = seen.values / seen.noise, 1 / seen.noise, 1 / seen.unit
        # Unlike sum, cumsum adds in one order whatever the length of the block.
        sums = terms.reshape(3, -1, self._folds, terms.shape[2]).cumsum(axis=1)[:, -1]
        others = np.zeros((3, self._folds + 1, terms.shape[2]))
        others[:, 1:] += sums.cumsum(axis=1)
        others[:, :-2] += sums[:, :0:-1].cumsum(axis=1)[:, ::-1]
        total, precision, usual = others
        return Observations(total / np.maximum(precision, 1e-300), 1 / precision, 1 / usual)

    def _share(
        self, memory: Array, timeline: Timeline, values: Array, pool: Array, smooth: bool
    ) -> Array:
        """The factor from its pool to each group, by least squares over the other steps."""
        if not self._totals:
            return np.ones(values.shape)
        shares, rates = np.empty(values.shape), timeline.averaging(SHARE_RATE)
        compiled().running_share(values, pool, rates, 1.0 - timeline.lost, memory, shares)
        if not smooth:
            return shares
        back = timeline.reversed()
        later = self._share(0 * memory, back, backward(values), backward(pool), False)
        return joined(shares, later, timeline, 1 / SHARE_RATE)
