"""From the noisy channel to estimates in the user's units, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.checks import Array, positive, whole
from ...core.systems import Matrices
from . import means
from .forecasting import forecast
from .identification import identified
from .means import Ratio
from .panel import Panel
from .seasons import distinct_seasons
from .series import Observations
from .state import Memory, State, copied, from_json, to_json
from .tracker import Estimate

FARTHEST = 1e30  # In deviations of the noise. Values are cut here, so that powers stay finite.
LARGEST = float(np.finfo(float).max)
CELLS = 2**18  # Values filtered at once, which bounds the working memory.


class Learner:
    """A postfilter that learns level, trend, dynamics and seasons from the noisy channel.

    Parameters
    ----------
    noise : array
        The standard deviation of the white noise on each row of the channel.
    seasons : sequence of float
        Periods in steps, which need not be whole.
    ratio : Ratio, optional
        Group g has rows 2g, the sum of the readings less the middle, and 2g + 1, the weight times
        their number; its output is the mean reading. Without it, each row is one group's total.
    scale : float
        Without `ratio`, each output estimates its row times this.
    limits : (float, float)
        The public range of the outputs.
    heavy_tails : bool
        Whether the noise is Laplace, not Gaussian.
    """

    def __init__(
        self,
        noise: Array,
        seasons: Sequence[float],
        *,
        ratio: Ratio | None = None,
        scale: float = 1.0,
        limits: tuple[float, float] = (-math.inf, math.inf),
        heavy_tails: bool = False,
    ) -> None:
        self._noise = np.array([[positive("noise", each)] for each in np.ravel(noise)])
        self._seasons = distinct_seasons([positive("each season", each) for each in seasons])
        self._ratio, self._scale, self._limits = ratio, positive("scale", scale), limits
        self.outputs = len(self._noise) // (1 if ratio is None else 2)
        # With a ratio, the totals are the numbers present.
        self._rows = slice(None) if ratio is None else slice(1, None, 2)
        self._totals = Panel(self.outputs, self._seasons, totals=True, heavy_tails=heavy_tails)
        if ratio is not None:
            if len(self._noise) % 2:
                raise ValueError("with ratio, noise must have two entries for each group")
            self._weight = positive("ratio.weight", ratio.weight)
            self._means = Panel(self.outputs, self._seasons, totals=False, heavy_tails=heavy_tails)
            bounded = 0 < limits[1] - limits[0] < math.inf
            self._half = (limits[1] - limits[0]) / 2 if bounded else self._weight / math.sqrt(3)

    def start(self) -> State:
        """The state before the first step."""
        memory: Memory = {"totals": self._totals.start()}
        if self._ratio is not None:
            memory |= {"means": self._means.start(), "precision": np.zeros(self.outputs)}
        return State(0, memory)

    def run(self, state: State, channel: Array) -> tuple[Array, Array, State]:
        """Estimates from the past and present, their standard errors, and the next state."""
        channel = self._checked(channel)
        step, memory = state.step, copied(state.memory)
        values, std = np.empty((2, self.outputs, channel.shape[1]))
        size = max(CELLS // self.outputs, 1)
        for begin in range(0, channel.shape[1], size):
            block = np.s_[:, begin : begin + size]
            values[block], std[block] = self._estimate(channel[block], memory, step + begin)
        return values, std, State(step + channel.shape[1], memory)

    def smooth(self, channel: Array) -> tuple[Array, Array]:
        """Estimates from the whole channel, and their standard errors."""
        channel = self._checked(channel)
        if not channel.size:
            return np.empty((self.outputs, 0)), np.empty((self.outputs, 0))
        return self._estimate(channel, None, 0)

    def forecast(self, channel: Array, steps: int) -> tuple[Array, Array]:
        """The outputs at the `steps` steps after the channel's last, and their standard errors."""
        channel, zeros = self._checked(channel), np.zeros((self.outputs, whole("steps", steps, 0)))
        if not (channel.size and zeros.size):
            low, high = self._limits
            middle = low / 2 + high / 2 if high - low < math.inf else min(max(0.0, low), high)
            return zeros + middle, zeros + math.inf
        with np.errstate(over="ignore", under="ignore"):
            mean, variance = forecast(self._totals, self._seen_totals(channel), zeros.shape[1])
            totals = self._noise[self._rows] * mean
            if self._ratio is None:
                return self._total(totals, variance)
            mean, spread = forecast(self._means, self._all_means(channel), zeros.shape[1])
            return self._mean(mean, spread, *self._number(totals, variance))

    def identify(self, channel: Array) -> Matrices:
        """The learned model of the outputs, without the noise, driven by unit white noise."""
        channel = self._checked(channel)
        if not channel.size:
            channel = np.zeros((len(channel), 1))
        with np.errstate(over="ignore", under="ignore"):
            if self._ratio is None:
                seen, scales = self._seen_totals(channel), self._scale * self._noise[:, 0]
            else:
                seen, scales = self._all_means(channel), np.full(self.outputs, self._half)
            return identified(seen, self._seasons, scales)

    def to_json(self, state: State) -> dict[str, Any]:
        """`state` as numbers and lists of numbers."""
        return to_json(state)

    def from_json(self, fields: Any) -> State:
        """The state that `to_json` wrote."""
        return from_json(fields, self.start())

    def _checked(self, channel: Array) -> Array:
        channel = np.ascontiguousarray(channel, dtype=float)
        if channel.ndim != 2 or len(channel) != len(self._noise):
            raise ValueError(f"the channel must be ({len(self._noise)}, time), got {channel.shape}")
        return channel if np.isfinite(channel).all() else np.nan_to_num(channel)

    def _estimate(self, channel: Array, memory: Memory | None, first: int) -> tuple[Array, Array]:
        """Go on from `memory` at step `first`, or smooth if there is none."""

        def learn(panel: Panel, name: str, seen: Observations) -> Estimate:
            return panel.smooth(seen) if memory is None else panel.run(memory[name], first, seen)

        with np.errstate(over="ignore", under="ignore"):
            correction, variance, _ = learn(self._totals, "totals", self._seen_totals(channel))
            totals = channel[self._rows] - self._noise[self._rows] * correction
            if self._ratio is None:
                return self._total(totals, variance)
            number = self._number(totals, variance)
            usual = np.zeros(self.outputs) if memory is None else memory["precision"]
            seen = self._seen_means(channel, number, first, usual)
            correction, variance, _ = learn(self._means, "means", seen)
            return self._mean(seen.values - correction, variance, *number)

    def _seen_totals(self, channel: Array) -> Observations:
        values = (channel[self._rows] / self._noise[self._rows]).clip(-FARTHEST, FARTHEST)
        ones = np.ones(values.shape)
        return Observations(values, ones, ones)

    def _seen_means(
        self, channel: Array, number: tuple[Array, Array], first: int, usual: Array
    ) -> Observations:
        sums, noise = channel[::2] / self._half, self._noise[::2] / self._half
        return means.noisy_means(sums, noise, *number, first, usual)

    def _all_means(self, channel: Array) -> Observations:
        """The noisy means of a whole channel, over the smoothed numbers."""
        correction, variance, _ = self._totals.smooth(self._seen_totals(channel))
        number = self._number(channel[1::2] - self._noise[1::2] * correction, variance)
        return self._seen_means(channel, number, 0, np.zeros(self.outputs))

    def _total(self, totals: Array, variance: Array) -> tuple[Array, Array]:
        return self._limited(self._scale * totals, self._scale * self._noise * np.sqrt(variance))

    def _number(self, totals: Array, variance: Array) -> tuple[Array, Array]:
        number = np.clip(totals / self._weight, 0, FARTHEST)
        return number, variance * (self._noise[1::2] / self._weight) ** 2

    def _mean(self, mean: Array, variance: Array, *number: Array) -> tuple[Array, Array]:
        assert self._ratio is not None
        middle, variance = self._ratio.middle, means.widened(mean, variance, *number)
        low, high = ((limit - middle) / self._half for limit in self._limits)
        if 0 < high - low < math.inf:
            mean = means.truncated(mean, variance, low, high)
        return self._limited(middle + self._half * mean, self._half * np.sqrt(variance))

    def _limited(self, values: Array, std: Array) -> tuple[Array, Array]:
        """A band need reach no further than the farther limit."""
        low, high = self._limits
        values = np.clip(values, max(low, -LARGEST), min(high, LARGEST))
        return values, np.minimum(std, np.maximum(values - low, high - values) / 1.9)
