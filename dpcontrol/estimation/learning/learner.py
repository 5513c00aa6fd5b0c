"""From the noisy channel to estimates in the user's units, and back."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core.checks import Array, positive, whole
from ...core.systems import Matrices
from . import means
from .identification import identified
from .means import Ratio
from .observations import Observations
from .panel import Panel
from .seasons import distinct_seasons
from .state import Memory, State, from_json, to_json
from .tracker import Estimate

VAGUE = 1e8  # The variance of a total before its first value, in units of the noise's.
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
        self._heavy_tails = heavy_tails
        self.outputs = len(self._noise) // (1 if ratio is None else 2)
        # With a ratio, the totals are the numbers present.
        self._rows = slice(None) if ratio is None else slice(1, None, 2)
        self._totals = self._panel("totals", VAGUE)
        if ratio is not None:
            if len(self._noise) % 2:
                raise ValueError("with ratio, noise must have two entries for each group")
            self._weight = positive("ratio.weight", ratio.weight)
            self._means = self._panel("means", means.UNIFORM)
            bounded = 0 < limits[1] - limits[0] < math.inf
            self._half = (limits[1] - limits[0]) / 2 if bounded else self._weight / math.sqrt(3)

    def start(self) -> State:
        """The state before the first step."""
        memory = {"origin": np.zeros((self.outputs, 1))} | self._totals.start()
        if self._ratio is not None:
            memory |= self._means.start() | {"precision": np.zeros(self.outputs)}
        return State(0, memory)

    def run(self, state: State, channel: Array) -> tuple[Array, Array, State]:
        """Estimates from the past and present, their standard errors, and the next state."""
        channel = self._checked(channel)
        step, memory = state.step, {name: array.copy() for name, array in state.memory.items()}
        values, std = np.empty((2, self.outputs, channel.shape[1]))
        size = max(CELLS // self.outputs, 1)
        for begin in range(0, channel.shape[1], size):
            block, first = np.s_[:, begin : begin + size], step + begin
            values[block], std[block] = self._estimate(
                channel[block], memory, first, lambda panel, x, at=first: panel.run(memory, at, x)
            )
        return values, std, State(step + channel.shape[1], memory)

    def smooth(self, channel: Array) -> tuple[Array, Array]:
        """Estimates from the whole channel, and their standard errors."""
        channel = self._checked(channel)
        if not channel.size:
            return np.empty((self.outputs, 0)), np.empty((self.outputs, 0))
        return self._estimate(channel, self.start().memory, 0, Panel.smooth)

    def forecast(self, channel: Array, steps: int) -> tuple[Array, Array]:
        """The outputs at the `steps` steps after the channel's last, and their standard errors."""
        channel, zeros = self._checked(channel), np.zeros((self.outputs, whole("steps", steps, 0)))
        if not (channel.size and zeros.size):
            low, high = self._limits
            middle = low / 2 + high / 2 if high - low < math.inf else min(max(0.0, low), high)
            return zeros + middle, zeros + math.inf
        seen, origin = self._observed(channel)
        mean, variance = self._totals.forecast(seen[0], zeros.shape[1])
        with np.errstate(over="ignore"):
            totals = origin + self._noise[self._rows] * mean
            if self._ratio is None:
                return self._total(totals, variance)
            mean, spread = self._means.forecast(seen[1], zeros.shape[1])
            return self._mean(mean, spread, *self._number(totals, variance))

    def identify(self, channel: Array) -> Matrices:
        """The learned model of the outputs, without the noise, driven by unit white noise."""
        channel = self._checked(channel)
        if not channel.size:
            channel = np.zeros((len(channel), 1))
        if self._ratio is None:
            panel, scales = self._totals, self._scale * self._noise[:, 0]
        else:
            panel, scales = self._means, np.full(self.outputs, self._half)
        return identified(panel.apart(), self._observed(channel)[0][-1], scales)

    def to_json(self, state: State) -> dict[str, Any]:
        """`state` as numbers and lists of numbers."""
        return to_json(state)

    def from_json(self, fields: Any) -> State:
        """The state that `to_json` wrote."""
        return from_json(fields, self.start())

    def _panel(self, name: str, vague: float) -> Panel:
        return Panel(name, self.outputs, self._seasons, vague=vague, heavy_tails=self._heavy_tails)

    def _checked(self, channel: Array) -> Array:
        channel = np.ascontiguousarray(channel, dtype=float)
        if channel.ndim != 2 or len(channel) != len(self._noise):
            raise ValueError(f"the channel must be ({len(self._noise)}, time), got {channel.shape}")
        return channel if np.isfinite(channel).all() else np.nan_to_num(channel)

    def _estimate(
        self,
        channel: Array,
        memory: Memory,
        first: int,
        method: Callable[[Panel, Observations], Estimate],
    ) -> tuple[Array, Array]:
        rows, noise = channel[self._rows], self._noise[self._rows]
        if first == 0:
            memory["origin"][:] = rows[:, :1]
        with np.errstate(over="ignore", under="ignore"):
            values = np.clip((rows - memory["origin"]) / noise, -FARTHEST, FARTHEST)
            ones = np.ones(values.shape)
            correction, variance, _ = method(self._totals, Observations(values, ones, ones))
            totals = rows - noise * correction
            if self._ratio is None:
                return self._total(totals, variance)
            number = self._number(totals, variance)
            sums, noise = channel[::2] / self._half, self._noise[::2] / self._half
            seen = means.noisy_means(sums, noise, *number, first, memory["precision"])
            correction, variance, _ = method(self._means, seen)
            return self._mean(seen.values - correction, variance, *number)

    def _observed(self, channel: Array) -> tuple[list[Observations], Array]:
        """What each panel sees of the channel, and the origin of the totals."""
        memory, observed = self.start().memory, []

        def note(panel: Panel, seen: Observations) -> Estimate:
            observed.append(seen)
            if self._ratio is not None and panel is self._totals:
                return panel.run(memory, 0, seen)
            return Estimate(seen.values, seen.noise, seen.values)

        self._estimate(channel, memory, 0, note)
        return observed, memory["origin"]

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
