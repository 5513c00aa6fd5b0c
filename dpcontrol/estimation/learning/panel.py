"""Series of one kind, one for each group, which learn from each other.

The mean of many groups has far less noise than each. It is learned first, and each group then
learns how closely it follows that mean. The groups are dealt into folds, and each follows the mean
of the other folds only: the guard needs predictions that hold none of the value's own noise.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...core.checks import Array
from .observations import Observations
from .seasons import Season
from .state import Memory
from .tracker import Common, Estimate, Tracker

FOLDS = 8  # More leave fewer groups out of each mean, and cost one more series each.


class Panel:
    """`vague` is the variance of a series' first value, before it is seen."""

    def __init__(
        self, name: str, rows: int, seasons: Sequence[Season], *, vague: float, heavy_tails: bool
    ) -> None:
        self._name, self._folds = name, min(rows, FOLDS)
        self._fold = np.arange(rows) % self._folds
        self._tracker = partial(Tracker, name, rows, seasons, vague=vague, heavy_tails=heavy_tails)
        self._groups = self._tracker(shared=rows > 1)
        self._pools = Tracker(
            f"{name}.pool", self._folds, seasons, vague=vague, heavy_tails=False, shared=False
        )

    def start(self) -> Memory:
        if self._folds == 1:
            return self._groups.start()
        return self._groups.start() | self._pools.start() | {self._latest: np.zeros(self._folds)}

    def run(self, memory: Memory, first: int, seen: Observations) -> Estimate:
        if self._folds == 1:
            return self._groups.run(memory, first, seen)
        pooled = self._pooled(seen)
        pool = self._pools.run(memory, first, pooled)
        common = self._common(pooled.values - pool.correction, pool.shape, memory[self._latest])
        return self._groups.run(memory, first, seen, common)

    def smooth(self, seen: Observations) -> Estimate:
        if self._folds == 1:
            return self._groups.smooth(seen)
        pooled = self._pooled(seen)
        pool = self._pools.smooth(pooled)
        common = self._common(pooled.values - pool.correction, pool.shape, np.zeros(self._folds))
        return self._groups.smooth(seen, common)

    def forecast(self, seen: Observations, steps: int) -> tuple[Array, Array]:
        """The mean and variance of the next values."""
        memory, first = self.start(), seen.values.shape[1]
        self.run(memory, 0, seen)
        common, doubt = None, np.zeros(1)
        if self._folds > 1:
            pool, shape = self._pools.forecast(memory, first, self._pooled(seen).unseen(steps))
            common = self._common(pool.mean, shape, memory[self._latest])
            doubt = self._groups.loading(memory)[:, None] * (pool.variance + pool.white)[self._fold]
        own, _ = self._groups.forecast(memory, first, seen.unseen(steps), common)
        return own.mean, own.variance + own.white + doubt

    def apart(self) -> Tracker:
        """A tracker of the same series that shares nothing between them."""
        return self._tracker(shared=False)

    @property
    def _latest(self) -> str:
        return f"{self._name}.pool.latest"

    def _pooled(self, seen: Observations) -> Observations:
        """For each fold, the mean of the other folds, weighted by precision."""
        terms = np.stack([seen.values / seen.noise, 1 / seen.noise, 1 / seen.unit], axis=1)
        # Unlike sum, cumsum adds in one order whatever the length of the block.
        sums = np.array([terms[k :: self._folds].cumsum(axis=0)[-1] for k in range(self._folds)])
        others = [np.delete(sums, k, axis=0).cumsum(axis=0)[-1] for k in range(self._folds)]
        total, precision, usual = np.stack(others, axis=1)
        return Observations(total / precision, 1 / precision, 1 / usual)

    def _common(self, values: Array, shape: Array, latest: Array) -> Common:
        rest = values - shape
        steps = np.diff(rest, axis=1, prepend=latest[:, None])
        latest[:] = rest[:, -1]
        return Common(shape[self._fold], steps[self._fold])
