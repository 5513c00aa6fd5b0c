"""Seasons, bank and guard in a row: all that is learned of each series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from .bank import Bank, Prediction
from .guard import Guard
from .observations import Observations, running_mean
from .seasons import Season
from .state import Memory

CELLS = 2**16  # Values smoothed at once. Each needs a few covariance matrices.


class Estimate(NamedTuple):
    """Of each true value. The correction is to be taken from the observation."""

    correction: Array
    variance: Array
    shape: Array  # The seasonal part.


class Common(NamedTuple):
    """What other series say of each one: their seasonal shape, and the steps of the rest."""

    shape: Array
    steps: Array


class Tracker:
    """Learns `rows` series apart. Its arrays in a `Memory` begin with `name`."""

    def __init__(
        self,
        name: str,
        rows: int,
        seasons: Sequence[Season],
        *,
        vague: float,
        heavy_tails: bool,
        shared: bool,
    ) -> None:
        self._name, self._rows, self.seasons = name, rows, seasons
        self._bank = Bank(seasons[-1].period if seasons else None, shared, vague)
        self._guard = Guard(heavy_tails)

    def start(self) -> Memory:
        memory = {"bank": self._bank.start(self._rows), "guard": self._guard.start(self._rows)}
        for index, season in enumerate(self.seasons):
            memory[f"season{index}"], memory[f"totals{index}"] = season.start(self._rows)
        if self.seasons:
            memory["level"] = np.zeros(self._rows)
        return {f"{self._name}.{key}": array for key, array in memory.items()}

    def part(self, memory: Memory, key: str) -> Array:
        return memory[f"{self._name}.{key}"]

    def run(
        self, memory: Memory, first: int, seen: Observations, common: Common | None = None
    ) -> Estimate:
        """Estimate each value from itself and those before it. Updates `memory`."""
        shape = np.zeros(seen.values.shape)
        if self.seasons:
            values, noise = _bridged(seen, self.part(memory, "level"))
        for index, season in enumerate(self.seasons):
            table, totals = self.part(memory, f"season{index}"), self.part(memory, f"totals{index}")
            shape += season.run(table, totals, first, values - shape, noise)
        rest = seen.less(shape)
        regressors = self._regressors(shape, common)
        prediction = self._bank.run(self.part(memory, "bank"), first, rest, *regressors)
        return Estimate(*self._guard.run(self.part(memory, "guard"), rest, prediction), shape)

    def smooth(self, seen: Observations, common: Common | None = None) -> Estimate:
        """Estimate each value from all of them."""
        size = max(CELLS // seen.values.shape[1], 1)
        parts = []
        for row in range(0, self._rows, size):
            rows = slice(row, row + size)
            theirs = None if common is None else Common(*(array[rows] for array in common))
            parts.append(self._smooth(seen.take(rows), theirs))
        return Estimate(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def forecast(
        self, memory: Memory, first: int, unseen: Observations, common: Common | None = None
    ) -> tuple[Prediction, Array]:
        """The values from step `first` on, and their seasonal part."""
        shape = np.zeros(unseen.values.shape)
        for index, season in enumerate(self.seasons):
            shape += season.extend(self.part(memory, f"season{index}"), first, shape.shape[1])
        bank = self.part(memory, "bank").copy()
        prediction = self._bank.run(bank, first, unseen, *self._regressors(shape, common))
        return prediction._replace(mean=prediction.mean + shape), shape

    def loading(self, memory: Memory) -> Array:
        return self._bank.loading(self.part(memory, "bank"))

    def _smooth(self, seen: Observations, common: Common | None) -> Estimate:
        shape = np.zeros(seen.values.shape)
        if self.seasons:
            values, noise = _bridged(seen, np.zeros(len(shape)))
        for season in self.seasons:
            shape += season.interpolate(values - shape, noise)
        rest = seen.less(shape)
        prediction = self._bank.interpolate(rest, *self._regressors(shape, common))
        return Estimate(*self._guard.both_ways(rest, prediction), shape)

    def _regressors(self, shape: Array, common: Common | None) -> tuple[list[Array], Array | None]:
        if common is None:
            return [shape] if self.seasons else [], None
        return [shape, common.shape] if self.seasons else [], common.steps


def _bridged(seen: Observations, level: Array) -> tuple[Array, Array]:
    """Values and their noise, with a running mean, `level`, in place of the very noisy ones."""
    trust = np.minimum(2 * seen.unit / seen.noise, 1.0)
    means = running_mean(seen.values, 0.1 * trust, level)
    return seen.values + (1 - trust) * (means - seen.values), trust**2 * seen.noise
