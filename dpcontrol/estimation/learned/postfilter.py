"""From the noisy channel of a series to estimates in the user's units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...core.checks import Array, positive
from ...core.evidence import Evidence
from ...core.serial import decode
from ...core.systems import Matrices
from ...progress import Progress
from ..postfilter import Estimate, Postfilter, Smoothed
from . import means
from .identification import identified
from .observations import Denoised, Observations
from .panel import Panel, PanelFit
from .seasons import distinct_seasons
from .state import LearnedState, checked, copied
from .timeline import Bookmark, Timeline, advance
from .version_2 import migrated

FARTHEST = 1e30  # In deviations of the noise. Values are cut here, so that powers stay finite.
LARGEST = float(np.finfo(float).max)
FEW_NOISES = 2  # A sum of more Laplace noises is nearer to Gaussian.
CELLS = 2**18  # Values filtered at once, which bounds the working memory.
MOST_ENTRIES, MOST_IDENTIFIED = 2**28, 1000  # Of the results that grow with the groups squared.
LONG = 10_000  # Values in a block, from which it may take long enough to report progress.


class _Pass(NamedTuple):
    """What one pass over a block found."""

    values: Array
    std: Array
    timeline: Timeline
    panels: list[tuple[Observations, PanelFit]]  # The totals or numbers, and then any means.


class LearnedPostfilter(Postfilter):
    """Learns level, trend, dynamics and seasons from the noisy channel, as it goes.

    Parameters
    ----------
    levels : array
        The standard deviation of the white noise on each row of the channel.
    gains : array or float
        Each row of the channel is a sum times this.
    seasons : sequence of float
        Periods in steps, which need not be whole.
    dt : float or True
        The length of a step in seconds, which says which seasons follow the local calendar.
    ratio : (middle, weight), optional
        Group g has rows 2g, the sum of the readings less the middle, and 2g + 1, the weight times
        their number; its output is the mean reading. Without it, each row is one group's total.
    scale : float
        Without `ratio`, each output estimates its sum times this.
    limits : (float, float)
        The public range of the outputs.
    heavy_tails : bool
        Whether the noise is nearer to Laplace than to Gaussian.
    total : bool
        Whether a last row holds the sum of all groups. It is no output.
    """

    State = LearnedState

    def __init__(
        self,
        levels: Array,
        gains: Array | float = 1.0,
        *,
        seasons: Sequence[float] = (),
        dt: float | bool = True,
        ratio: tuple[float, float] | None = None,
        scale: float = 1.0,
        limits: tuple[float, float] = (-math.inf, math.inf),
        heavy_tails: bool = False,
        total: bool = False,
    ) -> None:
        levels = np.array([[positive("each of levels", each)] for each in np.ravel(levels)])
        self._gains = np.reshape(gains, (-1, 1))
        self._noise = levels / self._gains
        self._seasons = distinct_seasons([positive("each season", each) for each in seasons], dt)
        self._heavy_tails = heavy_tails
        self._by_calendar = any(season.by_calendar for season in self._seasons)
        self._dt, self._scale, self.limits = dt, positive("scale", scale), limits
        self._outputs = (len(levels) - total) // (1 if ratio is None else 2)
        # With a ratio, the totals are the numbers present.
        self._rows = slice(self._outputs) if ratio is None else slice(1, None, 2)
        sums = self._noise[self._rows] if ratio is None else self._noise[::2]
        self.mse, self._has_total = float(np.sum((sums * scale) ** 2)), total
        if total and (ratio is not None or self._outputs < 2 or np.ptp(sums)):
            raise ValueError("a row for the total needs several sums with one level of noise")
        from_zero = ratio is None and limits[0] == 0 and not np.ptp(sums)
        self._totals = Panel(
            self._outputs,
            self._seasons,
            totals=True,
            heavy_tails=heavy_tails,
            highest=limits[1] / (scale * sums[0, 0]) if from_zero else None,
            whole_noise=(self._noise[-1, 0] / sums.sum()) ** 2 if total else None,
        )
        self._is_ratio = ratio is not None
        if ratio is not None:
            if len(levels) % 2:
                raise ValueError("with ratio, levels must have two entries for each group")
            self._middle, self._weight = ratio[0], positive("the ratio's weight", ratio[1])
            self._means = Panel(self._outputs, self._seasons, totals=False, heavy_tails=heavy_tails)
            bounded = 0 < limits[1] - limits[0] < math.inf
            self._half = (limits[1] - limits[0]) / 2 if bounded else self._weight / math.sqrt(3)

    @property
    def caveats(self) -> list[str]:
        alone = "that of the sum with noise alone" if self._is_ratio else "with noise alone"
        caveats = [f"that is {alone}; learning lowers it, and a release's std has the real one"]
        if self._outputs > 1:
            each = math.sqrt(self.mse / self._outputs)
            caveats.append(f"it adds the squares of {self._outputs:,} outputs; each has {each:.4g}")
        return caveats

    @property
    def steady_system(self) -> NoReturn:
        raise AttributeError(
            "the postfilter of a SeriesQuery is learned during each release, so it is no fixed "
            "system; identify(released) gives the model that it learned"
        )

    def start(self) -> LearnedState:
        state = LearnedState(Bookmark(), self._totals.start())
        if not self._is_ratio:
            return state
        return state._replace(means=self._means.start(), precision=np.zeros(self._outputs))

    def run(self, state: LearnedState, evidence: Evidence) -> tuple[Estimate, LearnedState]:
        state, size = copied(state), max(CELLS // self._outputs, 1)
        if 0 < evidence.channel.size < LONG:
            found, state = self._pass(state, evidence)
            return Estimate(found.values, found.std), state
        values, std = np.empty((2, self._outputs, evidence.steps))
        with Progress("learning"):
            for start in range(0, evidence.steps, size):
                found, state = self._pass(state, evidence.during(start, start + size))
                values[:, start : start + size], std[:, start : start + size] = found[:2]
        return Estimate(values, std), state

    def smooth(
        self, state: LearnedState | None, evidence: Evidence, jointly: bool = False
    ) -> Smoothed:
        """Estimates of a block from all its steps, and from what `state` learned before it."""
        if not evidence.steps:
            values, std = np.empty((2, self._outputs, 0))
            return Smoothed(values, std, self.covariance(state, evidence))
        found = self._pass(self._before(state, evidence), evidence, smooth=True)[0]
        return Smoothed(found.values, found.std, self._covariance_of(found) if jointly else None)

    def innovations(self, state: LearnedState | None, evidence: Evidence) -> Array:
        if not evidence.steps:
            return np.empty(evidence.channel.shape)
        found = self._pass(self._before(state, evidence), evidence)[0]
        rows = [fit.innovations(seen, self._has_total) for seen, fit in reversed(found.panels)]
        innovations = np.stack(rows, axis=1).reshape(-1, evidence.steps)
        innovations[:, found.timeline.lost | (found.timeline.measured <= 1)] = math.nan
        return innovations

    def covariance(self, state: LearnedState | None, evidence: Evidence) -> Array:
        if not evidence.steps:
            return np.empty((self._outputs, self._outputs, 0))
        return self._covariance_of(self._pass(self._before(state, evidence), evidence)[0])

    def _covariance_of(self, found: _Pass) -> Array:
        """The groups' errors are taken to be equally correlated, so that their sum's is right."""
        if self._outputs**2 * (steps := found.std.shape[1]) > MOST_ENTRIES:
            raise ValueError(
                f"the covariance of {self._outputs:,} groups at {steps:,} steps has "
                f"over {MOST_ENTRIES:,} entries; use std, or ask a stream after a shorter block"
            )
        std, diagonal = found.std, np.arange(self._outputs)
        known = np.where(np.isfinite(std), std, 0)
        covariance = found.panels[-1][1].correlation() * known[:, None] * known
        covariance[diagonal, diagonal] = std * std
        return covariance

    def slower(self, steps: int) -> "LearnedPostfilter":
        """The learner for the means of this channel over so many steps each."""
        return LearnedPostfilter(
            self._noise * self._gains / math.sqrt(steps),
            self._gains,
            seasons=[each.period / steps for each in self._seasons if each.period >= 2 * steps],
            dt=self._dt if self._dt is True else self._dt * steps,
            scale=self._scale,
            limits=self.limits,
            heavy_tails=self._heavy_tails and steps <= FEW_NOISES,
            total=self._has_total,
        )

    def noise_alone(self, channel: Array) -> Estimate | None:
        """The outputs with nothing learned, unless they are ratios."""
        if self._is_ratio:
            return None
        values = (channel / self._gains)[self._rows]
        return Estimate(self._scale * values, self._scale * self._noise[self._rows])

    def identify(self, evidence: Evidence) -> Matrices:
        """The learned model of the outputs, without the noise, driven by unit white noise."""
        if self._outputs > MOST_IDENTIFIED:
            raise ValueError(
                f"identify gives one dense system, for at most {MOST_IDENTIFIED} groups, but there "
                f"are {self._outputs:,}; use forecast, or a query with fewer groups"
            )
        if not evidence.steps or (evidence.lost is not None and evidence.lost.all()):
            evidence = Evidence(np.zeros((len(self._noise), 1)), np.empty((0, 1)))
        found = self._pass(self.start(), evidence, smooth=self._is_ratio)[0]
        scales = self._scale * self._noise[self._rows, 0]
        if self._is_ratio:
            scales = np.full(self._outputs, self._half)
        with np.errstate(over="ignore", under="ignore"):
            return identified(found.panels[-1][0], found.timeline, self._seasons, scales)

    def resumed(self, saved: Any, steps: int) -> tuple[Postfilter, LearnedState]:
        return self, checked(decode(LearnedState, saved), self.start())

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple[Postfilter, LearnedState]:
        return self, checked(migrated(fields["learned"], self.start(), self._seasons), self.start())

    def _before(self, state: LearnedState | None, evidence: Evidence) -> LearnedState:
        """A copy of the state before `evidence`, which must not be some other state."""
        state = self.start() if state is None else copied(state)
        if state.bookmark.steps != evidence.first:
            raise ValueError(
                f"released starts at step {evidence.first}, but does not hold what was learned "
                "before it; give a whole release, or the stream's history"
            )
        return state

    def _pass(
        self, state: LearnedState, evidence: Evidence, smooth: bool = False
    ) -> tuple[_Pass, LearnedState]:
        """Go over a block. The arrays of `state` are updated, and become the next state's."""
        if len(evidence.channel) != len(self._noise):
            raise ValueError(f"the channel must have {len(self._noise)} rows")
        lost = np.zeros(evidence.steps, bool) if evidence.lost is None else evidence.lost
        clock = evidence.clock if self._by_calendar else None
        timeline, bookmark = advance(state.bookmark, lost, clock, self._dt)
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            sums = np.ascontiguousarray(evidence.channel / self._gains)
            if not np.isfinite(sums).all():
                sums = np.nan_to_num(sums)
            found = self._estimate(state, timeline, sums, smooth)
        if not state.bookmark.measured and lost[0]:
            unknown = timeline.measured == 0 if not smooth or lost.all() else []
            low, high = self.limits
            # A sum's upper limit may be far above any real value.
            is_mean = (self._is_ratio or self._scale != 1) and high - low < math.inf
            guess = low / 2 + high / 2 if is_mean else min(max(0.0, low), high)
            found.values[:, unknown], found.std[:, unknown] = guess, math.inf
        return found, LearnedState(bookmark, *state[1:])

    def _estimate(
        self, state: LearnedState, timeline: Timeline, sums: Array, smooth: bool
    ) -> _Pass:
        noise = self._noise[self._rows]
        values = (sums[self._rows] / noise).clip(-FARTHEST, FARTHEST)
        ones = np.ones(values.shape)
        seen = Observations(values, np.where(timeline.lost, math.inf, ones), ones)
        whole = (sums[-1:] / noise.sum()).clip(-FARTHEST, FARTHEST) if self._has_total else None
        fit = self._totals.fit(state.totals, timeline, seen, smooth, whole)
        totals, variance = sums[self._rows] - noise * fit.groups.correction, fit.groups.variance
        if state.means is None or state.precision is None:
            estimate = self._limited(self._scale * totals, self._scale * noise * np.sqrt(variance))
            return _Pass(*estimate, timeline, [(seen, fit)])
        number = np.clip(totals / self._weight, 0, FARTHEST), variance * (noise / self._weight) ** 2
        halves = sums[::2] / self._half, self._noise[::2] / self._half
        noisy = means.noisy_means(*halves, *number, timeline, state.precision)
        mean = self._means.fit(state.means, timeline, noisy, smooth)
        estimate = self._mean(noisy, mean.groups, *number)
        return _Pass(*estimate, timeline, [(seen, fit), (noisy, mean)])

    def _mean(self, noisy: Observations, found: Denoised, *number: Array) -> tuple[Array, Array]:
        mean = noisy.values - found.correction
        variance = means.widened(mean, found.variance, noisy.noise, *number)
        low, high = ((limit - self._middle) / self._half for limit in self.limits)
        if 0 < high - low < math.inf:
            mean = means.truncated(mean, variance, low, high)
        return self._limited(self._middle + self._half * mean, self._half * np.sqrt(variance))

    def _limited(self, values: Array, std: Array) -> tuple[Array, Array]:
        """A band need reach no further than the farther limit."""
        low, high = self.limits
        values = values.clip(max(low, -LARGEST), min(high, LARGEST))
        return values, np.minimum(std, np.maximum(values - low, high - values) / 1.9)
