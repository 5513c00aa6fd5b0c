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
from .faint import FaintFilter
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
    trust: Array | float = 0.0  # How far the groups' sum was moved to the whole.

    def innovations(self, seen: Observations, with_whole: bool) -> Array:
        """The errors of the predictions, scaled to be unit white noise; last the whole's."""
        own = self.groups.surprise / np.sqrt(self.groups.doubt + seen.noise)
        if self.whole is None:
            return own
        common = self.whole.surprise / np.sqrt(self.whole.doubt + self.whole_noise)
        if with_whole:
            return np.vstack([own, common])
        # A group's prediction uses the other groups' present values, which hides a change that all
        # share. So the mean over the groups is replaced by the innovation of their mean.
        return own - own.mean(axis=0) + common / math.sqrt(len(own))

    def correlation(self) -> Array:
        """At each step, the one correlation between groups that gives their sum its error."""
        variance = self.groups.variance
        if self.whole is None or self.shared is None:
            return np.zeros(variance.shape[1])
        rows, apart = len(variance), variance.sum(axis=0)
        together = apart + self.shared.sum(axis=0) ** 2 - (self.shared**2).sum(axis=0)
        whole = rows**2 * self.whole.variance
        together = np.minimum(together, np.maximum(whole, apart))
        together += self.trust * (whole - together)
        most = np.maximum(np.sqrt(variance).sum(axis=0) ** 2 - apart, 1e-300)
        return np.clip((together - apart) / most, -1 / (rows - 1), 1)


class Panel:
    """The groups' totals, which are alike up to a factor, or else their means, about equal.

    Parameters
    ----------
    highest : float, optional
        If no total can be negative, their upper limit in deviations of the noise.
    whole_noise : float, optional
        If the mean of all groups is observed apart, its noise's variance. That is then the pool.
    """

    def __init__(
        self,
        rows: int,
        seasons: Sequence[Season],
        *,
        totals: bool,
        heavy_tails: bool,
        highest: float | None = None,
        whole_noise: float | None = None,
    ) -> None:
        self._rows, self._totals, self._whole_noise = rows, totals, whole_noise
        self._folds = min(rows, FOLDS) if whole_noise is None else 0
        self._fold = np.arange(rows) % max(self._folds, 1)
        self._from_zero, heavy_pool = highest is not None, heavy_tails and not self._folds
        faint = faint_pool = None
        if highest is not None:
            faint = FaintFilter("group" if rows > 1 else "alone", heavy_tails, highest)
            faint_pool = FaintFilter(
                "pool", heavy_pool, highest / rows / math.sqrt(whole_noise or 1 / rows)
            )
        vague = math.inf if totals else UNIFORM
        self._pools = Denoiser(
            seasons, vague, heavy_pool, shared=False, even_noise=totals, faint=faint_pool
        )
        vague = OFFSET if rows > 1 and not totals else vague
        self._groups = Denoiser(
            seasons, vague, heavy_tails, shared=rows > 1, even_noise=totals, faint=faint
        )

    def start(self) -> PanelMemory:
        groups = self._groups.start(self._rows)
        if self._rows == 1:
            return PanelMemory(groups)
        return PanelMemory(groups, self._pools.start(self._folds + 1), np.zeros((4, self._rows)))

    def fit(
        self,
        memory: PanelMemory,
        timeline: Timeline,
        seen: Observations,
        smooth: bool,
        whole: Array | None = None,
    ) -> PanelFit:
        """Estimate each value from the present and the past, or from all. Updates `memory`.

        `whole` is the mean of all groups, (1, time), if that is observed apart.
        """
        denoise = Denoiser.smooth if smooth else Denoiser.run
        if memory.pools is None or memory.shares is None:
            return PanelFit(denoise(self._groups, memory.groups, timeline, seen)[0])
        if whole is None or self._whole_noise is None:
            pooled = self._pooled(seen)
        else:
            pooled = Observations(whole, *(self._whole_noise * each[:1] for each in seen[1:]))
        pools, shape = denoise(self._pools, memory.pools, timeline, pooled)
        pool, shape = (pooled.values - pools.correction)[self._fold], shape[self._fold]
        share = self._share(memory.shares, timeline, seen.values, pool, smooth)
        # A large group has nothing to learn from small ones, whose noise it would magnify.
        magnified = share * share * pooled.unit[self._fold] / (WORTH * seen.unit)
        loading = share / (1 + magnified * magnified)
        borrowed = Borrowed(shape, pool - shape, loading, pools.variance[self._fold])
        groups = denoise(self._groups, memory.groups, timeline, seen, borrowed)[0]

        shared = loading * np.sqrt(borrowed.variance)
        if timeline.lost.any():  # With no value to check it, the guard misses the pool's error.
            groups.variance[:] = np.where(
                timeline.lost, np.maximum(groups.variance, shared**2), groups.variance
            )
        shared *= np.maximum(1 - groups.variance / seen.noise, 0)
        fit = PanelFit(groups, Denoised(*(x[-1] for x in pools)), pooled.noise[-1], shared)
        if not self._totals or (whole is None and not self._from_zero):
            return fit
        is_ready = timeline.measured >= (
            memory.groups.faint.votes_from if memory.groups.faint else 0
        )
        return self._reconciled(fit, seen, pooled.values[-1], is_ready)

    def _reconciled(
        self, fit: PanelFit, seen: Observations, whole: Array, is_ready: Array
    ) -> PanelFit:
        """Move the groups, each by its variance, so that their sum nears that of the whole.

        Faint groups are mostly made from their pools, and are kept above zero. Their sum then has
        errors and a bias which the whole, learned as one series, does not.
        """
        assert fit.whole is not None
        correction, variance = fit.groups[:2]
        apart = _sum(variance) + 1e-300
        # How much of the groups' estimates is their own noisy values.
        own = _sum(variance * np.minimum(variance / seen.noise, 1)) / apart
        trust = apart / (apart + (own * self._rows) ** 2 * fit.whole.variance) * is_ready
        if self._folds:  # The whole holds nothing but those values.
            trust *= (1 - own) ** 2
        gap = self._rows * (whole - fit.whole.correction) - _sum(seen.values - correction)
        moved = correction - variance / apart * (trust * gap)
        return fit._replace(groups=fit.groups._replace(correction=moved), trust=trust)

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


def _sum(values: Array) -> Array:
    """Over the groups, in one order whatever the length of the block."""
    return values.cumsum(axis=0)[-1]
