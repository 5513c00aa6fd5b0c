"""Seasons, bank, lags and guard in a row: all that is learned of each series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from . import guard, lags
from .bank import Bank
from .seasons import Season
from .series import Observations, Prediction, backward, compiled, delayed, running_mean
from .state import Memory, copied

TROUGH_PERIODS = 20  # The periods over which the lowest point of a shape is forgotten.
BRIDGE_RATE = 0.1  # How fast the level that stands in for very noisy values is updated.


class Estimate(NamedTuple):
    """Of each true value. The correction is to be taken from the observation."""

    correction: Array
    variance: Array
    shape: Array  # The seasonal part.


class Common(NamedTuple):
    """What other series say of each one: it is about ``loading * (shape + rest)``."""

    shape: Array
    rest: Array
    loading: Array


class Tracker:
    """Learns each row apart. `vague` is the variance of a first value, before it is seen."""

    def __init__(
        self, seasons: Sequence[Season], *, vague: float, heavy_tails: bool, shared: bool
    ) -> None:
        self._seasons, self._heavy_tails = seasons, heavy_tails
        self._bank = Bank(seasons[-1].period if seasons else None, shared, vague)

    def start(self, rows: int) -> Memory:
        return {
            "bank": self._bank.start(rows),
            "lags": lags.start(rows),
            "guard": guard.start(rows),
            **{name: np.zeros(rows) for name in ("bridge", "trough", "common", "followed")},
            **{f"season{k}": season.start(rows) for k, season in enumerate(self._seasons)},
        }

    def run(
        self, memory: Memory, first: int, seen: Observations, common: Common | None = None
    ) -> Estimate:
        """Estimate each value from itself and those before it. Updates `memory`."""
        shape = _borrowed(seen, common)
        if self._seasons:
            values, noise = bridged(seen, memory["bridge"])
            for k, season in enumerate(self._seasons):
                shape += season.run(memory[f"season{k}"], first, values - shape, noise)
        rest = seen.less(shape)
        prediction = self._predict(memory, first, rest, shape, common)
        prediction = lags.run(memory["lags"], rest, prediction)
        return Estimate(*guard.run(memory["guard"], rest, prediction, self._heavy_tails), shape)

    def smooth(self, seen: Observations, common: Common | None = None) -> Estimate:
        """Estimate each value from all of them, by running each stage forward and backward."""
        rows, shape = len(seen.values), _borrowed(seen, common)
        values, noise = bridged(seen, np.zeros(rows))
        for season in self._seasons:
            shape += season.both_ways(values - shape, noise)
        rest = seen.less(shape)
        ahead = self._predict(self.start(rows), 0, rest, shape, common)
        common = common and Common(*map(backward, common))
        back = self._predict(self.start(rows), 0, rest.reversed(), backward(shape), common)
        prediction = lags.both_ways(rest, _fused(ahead, back.reversed()))
        return Estimate(*guard.both_ways(rest, prediction, self._heavy_tails), shape)

    def forecast(
        self, memory: Memory, first: int, unseen: Observations, common: Common | None = None
    ) -> tuple[Array, Array, Array]:
        """The mean and variance of the values from step `first` on, and their seasonal part."""
        shape = _borrowed(unseen, common)
        for k, season in enumerate(self._seasons):
            shape += season.extend(memory[f"season{k}"], first, shape.shape[1])
        mean, variance, white = self._predict(copied(memory), first, unseen, shape, common)
        unexplained = np.maximum(white, guard.usual_excess(memory["guard"]) * unseen.unit)
        return mean + shape, variance + unexplained, shape

    def _predict(
        self, memory: Memory, first: int, rest: Observations, shape: Array, common: Common | None
    ) -> Prediction:
        lows = np.zeros(shape.shape)
        if self._seasons:
            # A busy day swells the shape from its lowest point: the nights stay as they were.
            decay = 1 - 1 / (TROUGH_PERIODS * self._seasons[-1].period)
            compiled().running_low(shape, decay, memory["trough"], lows)
        if common is None:
            return self._bank.run(memory["bank"], first, rest, shape - lows, np.zeros(shape.shape))
        steps = common.loading * (common.rest - delayed(common.rest, memory["common"]))
        followed = np.column_stack([memory["followed"], steps]).cumsum(axis=1)[:, 1:]
        memory["followed"][:] = followed[:, -1]
        own = self._bank.run(memory["bank"], first, rest.less(followed), shape - lows, steps)
        return own._replace(mean=own.mean + followed)


def bridged(seen: Observations, level: Array) -> tuple[Array, Array]:
    """Values and their noise, with a running mean, `level`, in place of the very noisy ones."""
    trust = seen.trust
    means = running_mean(seen.values, BRIDGE_RATE * trust, level)
    return seen.values + (1 - trust) * (means - seen.values), trust * trust * seen.noise


def _borrowed(seen: Observations, common: Common | None) -> Array:
    return np.zeros(seen.values.shape) if common is None else common.loading * common.shape


def _fused(one: Prediction, other: Prediction) -> Prediction:
    """Two predictions with independent errors, weighted by precision."""
    total = one.variance + other.variance
    mean = other.variance / total * one.mean + one.variance / total * other.mean
    return Prediction(mean, one.variance * other.variance / total, (one.white + other.white) / 2)
