"""The stages that each series goes through: seasons, bank, lags, guard and faint filter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from . import guard, lags
from .bank import BankMemory, TrendBank
from .faint import FaintFilter, FaintMemory, Scale
from .lags import LagMemory
from .observations import (
    Denoised,
    Expectation,
    Observations,
    backward,
    compiled,
    delayed,
    running_mean,
)
from .seasons import Season, SeasonMemory
from .timeline import Timeline

TROUGH_PERIODS = 20  # The periods over which the lowest point of a shape is forgotten.
BRIDGE_RATE = 0.1  # How fast the level that stands in for very noisy values is updated.


class DenoiserMemory(NamedTuple):
    """What each stage has learned, with an entry for each row."""

    seasons: tuple[SeasonMemory, ...]
    bank: BankMemory
    lags: LagMemory
    guard: Array
    trough: Array  # The lowest point of the seasonal shape.
    bridge: Array  # The level that stands in for very noisy values.
    common: Array  # The last value of `Borrowed.rest`.
    followed: Array  # The sum of its changes, each times the loading.
    faint: FaintMemory | None


class Borrowed(NamedTuple):
    """What other series say of each one: it is about ``loading * (shape + rest)``."""

    shape: Array
    rest: Array
    loading: Array
    variance: Array  # Of the error of ``shape + rest``.


class Denoiser:
    """Learns each row apart. `vague` is the variance of a first value, before it is seen.

    Rows are `shared` if they borrow from others. With `even_noise`, all measured steps are equally
    noisy. A `faint` filter is the last stage, if any.
    """

    def __init__(
        self,
        seasons: Sequence[Season],
        vague: float,
        heavy_tails: bool,
        *,
        shared: bool,
        even_noise: bool,
        faint: FaintFilter | None,
    ) -> None:
        self.seasons, self._heavy_tails = seasons, heavy_tails
        self._bank = TrendBank(seasons[-1].period if seasons else None, shared, vague)
        self._faint, self._has_even_noise = faint, even_noise

    def start(self, rows: int) -> DenoiserMemory:
        seasons = tuple(season.start(rows) for season in self.seasons)
        stages = self._bank.start(rows), lags.start(rows), guard.start(rows)
        trough, (bridge, common, followed) = np.zeros((2, 3, rows))
        faint = self._faint.start(rows) if self._faint else None
        return DenoiserMemory(seasons, *stages, trough, bridge, common, followed, faint)

    def run(
        self,
        memory: DenoiserMemory,
        timeline: Timeline,
        seen: Observations,
        borrowed: Borrowed | None = None,
    ) -> tuple[Denoised, Array]:
        """Each value from itself and those before it, and its seasonal part. Updates `memory`."""
        shape = _borrowed_shape(seen, borrowed)
        if self.seasons:
            values, noise = self._for_seasons(memory, seen)
            for season, own in zip(self.seasons, memory.seasons, strict=True):
                shape += season.run(own, timeline, values - shape, noise)
        rest = seen.less(shape)
        prediction = self._predict(memory, timeline.before.measured, rest, shape, borrowed)
        prediction = lags.run(memory.lags, rest, prediction)
        judged = guard.run(memory.guard, rest, prediction, self._heavy_tails)
        if self._faint and memory.faint:
            return self._faint.run(memory.faint, timeline, seen, _scale(borrowed), judged), shape
        return judged.found, shape

    def smooth(
        self,
        memory: DenoiserMemory,
        timeline: Timeline,
        seen: Observations,
        borrowed: Borrowed | None = None,
    ) -> tuple[Denoised, Array]:
        """As `run`, with each stage run forward from `memory`, and backward from nothing."""
        shape = _borrowed_shape(seen, borrowed)
        values, noise = self._for_seasons(memory, seen)
        for season, own in zip(self.seasons, memory.seasons, strict=True):
            shape += season.both_ways(own, timeline, values - shape, noise)
        rest, blank = seen.less(shape), self.start(len(shape))
        ahead = self._predict(memory, timeline.before.measured, rest, shape, borrowed)
        turned = borrowed and Borrowed(*map(backward, borrowed))
        back = self._predict(blank, 0, rest.reversed(), backward(shape), turned)
        prediction = lags.both_ways(memory.lags, rest, _fused(ahead, back.reversed()))
        found = guard.both_ways(memory.guard.copy(), rest, prediction, self._heavy_tails)
        if self._faint and memory.faint:
            passes = (
                guard.run(memory.guard, rest, ahead, self._heavy_tails),
                guard.run(blank.guard, rest.reversed(), back, self._heavy_tails),
            )
            scale = _scale(borrowed)
            found = self._faint.both_ways(memory.faint, timeline, seen, scale, found, passes)
        return found, shape

    def _for_seasons(self, memory: DenoiserMemory, seen: Observations) -> tuple[Array, Array]:
        return seen[:2] if self._has_even_noise else bridged(seen, memory.bridge)

    def _predict(
        self,
        memory: DenoiserMemory,
        measured: int,
        rest: Observations,
        shape: Array,
        borrowed: Borrowed | None,
    ) -> Expectation:
        lows = np.zeros(shape.shape)
        if self.seasons:
            # A busy day swells the shape from its lowest point: the nights stay as they were.
            decay = 1 - 1 / (TROUGH_PERIODS * self.seasons[-1].period)
            compiled().running_low(
                shape, decay, int(self.seasons[0].period) + 1, memory.trough, lows
            )
        if borrowed is None:
            return self._bank.run(memory.bank, measured, rest, shape - lows, np.zeros(shape.shape))
        steps = borrowed.loading * (borrowed.rest - delayed(borrowed.rest, memory.common))
        followed = np.column_stack([memory.followed, steps]).cumsum(axis=1)[:, 1:]
        memory.followed[:] = followed[:, -1]
        own = self._bank.run(memory.bank, measured, rest.less(followed), shape - lows, steps)
        return own._replace(mean=own.mean + followed)


def bridged(seen: Observations, level: Array) -> tuple[Array, Array]:
    """Values and their noise, with a running mean, `level`, in place of the very noisy ones."""
    trust = seen.trust
    means = running_mean(seen.values, BRIDGE_RATE * trust, level)
    noise = np.where(trust > 0, trust * np.minimum(seen.noise, 2 * seen.unit), np.inf)
    return seen.values + (1 - trust) * (means - seen.values), noise


def _borrowed_shape(seen: Observations, borrowed: Borrowed | None) -> Array:
    return np.zeros(seen.values.shape) if borrowed is None else borrowed.loading * borrowed.shape


def _scale(borrowed: Borrowed | None) -> Scale | None:
    return borrowed and Scale(borrowed.shape + borrowed.rest, borrowed.variance)


def _fused(one: Expectation, other: Expectation) -> Expectation:
    """Two predictions with independent errors, weighted by precision where that clearly differs.

    A small difference between their variances is mostly chance.
    """
    total = one.variance + other.variance
    tilt = (other.variance - one.variance) / total
    weight = (1 + tilt * np.abs(tilt)) / 2
    mean = weight * one.mean + (1 - weight) * other.mean
    return Expectation(mean, one.variance * other.variance / total, (one.white + other.white) / 2)
