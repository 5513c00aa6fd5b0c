"""The shape of each season, as harmonics that are measured once in every cycle.

The measurements are averaged over cycles at several rates, and each harmonic is shrunk by how far
it stands above its scatter. So a shape is as sharp as the data allow, and a wrong season has none.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from .observations import compiled
from .timeline import Timeline, is_calendar_period

MOST_HARMONICS = 168  # A week to the hour. Time and memory grow in proportion.
SHORTEST_SPAN = 12  # Of a cycle, if the period is not whole: a shorter one confuses the harmonics.
# Per cycle, of each average: a fixed shape, two that drift, and little but the last cycle.
KEPT = np.array([0.995, 0.92, 0.75, 0.4])[:, None, None, None]
REFERENCE = 2  # The average from which the scatter is measured.
RECORD = 0.93  # Kept per cycle, of the scatter and of each average's losses.
FIRST_DOUBT = 0.25  # The share of the first cycle's power that is taken not to repeat.
ODD_CYCLE = 2.0  # The scatter, in usual ones, beyond which a cycle counts for less.
WILD_CYCLE = 12.0  # That beyond which it is left out, unless the one before was wild too.
FLAT = 0.95  # The squared mean of a flat spectrum's amplitudes, over their mean square, at least.
CALM_CYCLES = 3  # After so many that are as far below the scatter, the past is forgotten.
SHARP = 0.2  # Of the vote between the averages. More picks one, and follows chance.
TINY = 1e-100


class SeasonMemory(NamedTuple):
    """Harmonics lie along the last axis, the cosines above the sines, and rows before them."""

    harmonics: Array  # Those expected in this cycle.
    sums: Array  # This and the next two are of the cycle under way, as the kernel says.
    totals: Array
    progress: Array
    last_end: Array  # The level at which the last cycle ended, and 1 if that is known.
    scatter: Array  # How far single cycles stray from the shape.
    averages: Array  # This and the next three are as in `CycleRecord`.
    masses: Array
    shares: Array
    losses: Array
    counts: Array  # The cycles in the averages, and the wild and the calm ones of late.

    @property
    def learned(self) -> tuple[Array, ...]:
        """What the finished cycles have left."""
        return self.scatter, self.averages, self.masses, self.shares, self.losses, self.counts[0]


class Measurement(NamedTuple):
    """The harmonics of one cycle, and the power of their noise."""

    harmonics: Array
    floor: Array


class CycleRecord(NamedTuple):
    """What some cycles say of the next. All but `scatter` have an entry for each rate."""

    averages: Array
    masses: Array  # The sum of the cycles' weights.
    shares: Array  # The variance of the average, in that of one cycle.
    losses: Array  # How badly the average has predicted.
    scatter: Array

    def joined(self, other: "CycleRecord") -> "CycleRecord":
        """With the cycles on the other side."""
        masses = np.maximum(self.masses + other.masses, TINY)
        own, theirs = self.masses / masses, other.masses / masses
        return CycleRecord(
            own * self.averages + theirs * other.averages,
            masses,
            own**2 * self.shares + theirs**2 * other.shares,
            self.losses + other.losses,
            own[REFERENCE] * self.scatter + theirs[REFERENCE] * other.scatter,
        )


class Season:
    """The harmonics of `period` that none of the `shorter` seasons has."""

    def __init__(self, period: float, shorter: Sequence["Season"], by_calendar: bool) -> None:
        self.period, self.by_calendar = period, by_calendar
        self._span = period if period % 1 == 0 else period * math.ceil(SHORTEST_SPAN / period)
        orders = np.arange(1, min(int(period / 2), MOST_HARMONICS) + 1, dtype=np.int64)
        for other in shorter:
            taken = other.orders * (period / other.period)
            orders = orders[np.abs(orders[:, None] - taken).min(axis=1) > 0.5]
        self.orders: Array = orders
        # Harmonics of about one frequency tend to have about one size.
        reach = np.minimum(1.5 + orders / 3, 12)
        self._bands = np.searchsorted(orders, [orders - reach, orders + reach]).astype(np.int64)
        self._widths = (self._bands[1] - self._bands[0]).astype(float)

    def start(self, rows: int) -> SeasonMemory:
        count, rates = len(self.orders), len(KEPT)
        return SeasonMemory(
            harmonics=np.zeros((rows, 2, count)),
            sums=np.zeros((rows + 2, 2, count)),
            totals=np.zeros((3, rows)),
            progress=np.zeros(3),
            last_end=np.zeros((2, rows, 1, 1)),
            scatter=np.zeros((rows, 1, count)),
            averages=np.zeros((rates, rows, 2, count)),
            masses=np.zeros((rates, rows, 1, 1)),
            shares=np.zeros((rates, rows, 1, 1)),
            losses=np.zeros((rates, rows, 1, count)),
            counts=np.zeros((3, rows, 1, 1)),
        )

    def run(self, memory: SeasonMemory, timeline: Timeline, values: Array, noise: Array) -> Array:
        """The shape at each step, from earlier cycles. Updates `memory`."""
        shapes = np.empty(values.shape)
        for *_, measured in self._cycles(memory, timeline, values, noise, shapes):
            if measured is not None:
                memory.harmonics[:] = self._expected(self._take_in(memory, measured))
        return shapes

    def both_ways(
        self, memory: SeasonMemory, timeline: Timeline, values: Array, noise: Array
    ) -> Array:
        """The shape at each step, from the cycles before and after its own. Spoils `memory`."""
        rows, shapes = len(values), np.empty(values.shape)
        known = np.where(timeline.lost, 0, noise).sum(axis=1) / max(np.sum(~timeline.lost), 1)
        floor = np.maximum(2 * known[:, None, None] / self._span, TINY)
        record, cycles = self._record(memory, floor), []
        for start, stop, measured in self._cycles(memory, timeline, values, noise, shapes):
            cycles.append((start, stop, measured, CycleRecord._make(map(np.copy, record))))
            if measured is not None:
                record = self._take_in(memory, measured)
                if timeline.lost.any():  # A cycle's lost steps are filled from the shape so far.
                    memory.harmonics[:] = self._expected(record)
        later, positions = self.start(rows), self._positions(timeline)
        record = self._record(later, floor)
        for start, stop, measured, before in reversed(cycles):
            memory.harmonics[:] = self._expected(before.joined(record))
            self._follow(memory, 0, 1, start, stop, *positions, values, noise, shapes)
            if measured is not None:
                record = self._take_in(later, measured)
        return shapes

    def bounds(self, position: int) -> tuple[int, int]:
        """The first position of the cycle that holds `position`, and that of the next cycle."""
        cycle = int((position + 0.5) / self._span)
        cycle += self._begin(cycle + 1) <= position
        cycle -= self._begin(cycle) > position
        return self._begin(cycle), self._begin(cycle + 1)

    def cycles_before(self, position: int) -> int:
        return round(self.bounds(position)[0] / self._span)

    def _begin(self, cycle: int) -> int:
        return min(math.ceil(cycle * self._span - 0.5), 2**62)

    def _positions(self, timeline: Timeline) -> tuple[Array, Array]:
        return (timeline.positions, timeline.reached) if self.by_calendar else timeline.by_number()

    def _cycles(
        self, memory: SeasonMemory, timeline: Timeline, values: Array, noise: Array, shapes: Array
    ) -> Iterator[tuple[int, int, Measurement | None]]:
        """Fill `shapes` a cycle at a time. Gives its steps, and its measurement if it is over."""
        positions, reached = self._positions(timeline)
        start, steps = 0, len(positions)
        while start < steps:
            # The cycle under way may have no step here, if the calendar skips its end.
            under_way = memory.progress[0] or memory.progress[1]
            begin, end = self.bounds(max(int(reached[start + (not under_way)]), 0))
            stop = steps if reached[-1] < end else int(reached.searchsorted(end)) - 1
            self._follow(memory, begin, end, start, stop, positions, reached, values, noise, shapes)
            is_over = reached[-1] >= end - 1
            yield start, stop, _measured(memory, end - begin) if is_over else None
            start = stop

    def _follow(self, memory: SeasonMemory, *arguments: Any) -> None:
        *block, shapes = arguments
        compiled().follow(self.period, self.orders, *block, *memory[:4], shapes)

    def _take_in(self, memory: SeasonMemory, measured: Measurement) -> CycleRecord:
        """Update `memory` with one cycle, unless a lone spike has made that cycle wild."""
        (harmonics, floor), (cycles, wild, calm) = measured, memory.counts
        usual = np.maximum(self._nearby(memory.scatter), floor)
        # A spike that did get in, as in the first cycle, leaves a scatter far above any cycle.
        is_calm = _mean(usual) > WILD_CYCLE * _mean(np.maximum(_power(harmonics), floor))
        calm[:] = (calm + 1) * is_calm
        if np.count_nonzero(calm):
            stale = (calm >= np.clip(cycles, 1, CALM_CYCLES)).ravel()
            for array in (*memory.learned, calm):
                array[..., stale, :, :] = 0

        miss = _power(harmonics - memory.averages[REFERENCE]) / (1 + memory.shares[REFERENCE])
        oddness, kept = _mean(miss / usual), []
        wild[:] = (wild + 1) * (oddness > WILD_CYCLE)
        if np.count_nonzero(wild):
            # The first cycle has no other to differ from, but a spike shows in its flat spectrum.
            wild *= (cycles > 0) | (_mean(np.sqrt(miss)) ** 2 > FLAT * _mean(miss))
            if (left_out := (wild == 1).ravel()).any():
                kept = [(x, x[..., left_out, :, :]) for x in memory.learned]
        trust = np.where(cycles > 1, 1 / np.maximum(oddness / ODD_CYCLE, 1), 1.0)
        scatter = self._average(memory, measured, miss, trust)
        if not kept:
            return self._record(memory, floor, scatter)
        for array, before in kept:
            array[..., left_out, :, :] = before
        memory.last_end[1, left_out] = 0
        return self._record(memory, floor)

    def _average(
        self, memory: SeasonMemory, measured: Measurement, miss: Array, trust: Array
    ) -> Array:
        """Add a cycle with the weight `trust`. Returns the scatter about each harmonic."""
        scatter, averages, masses, shares, losses, cycles = memory.learned
        harmonics, floor = measured
        if np.count_nonzero(is_later := cycles > 0) < len(cycles):
            miss = np.where(is_later, miss, FIRST_DOUBT * miss + (1 - FIRST_DOUBT) * floor)
        rate = np.maximum(1 / np.maximum(cycles, 1), 1 - RECORD)
        scatter += rate * (miss * np.minimum(4 * trust, 1) - scatter)
        usual = np.maximum(self._nearby(scatter), floor)
        losses *= RECORD
        missed = _power(harmonics - self._shrunk(averages, shares * usual))
        losses += trust * is_later * missed / usual

        weights = trust + np.zeros(masses.shape)
        weights[-1] = 1  # The fastest average must follow a real change, however odd.
        masses[:] = KEPT * masses + weights
        gains = weights / masses
        shares[:] = (1 - gains) ** 2 * shares + gains**2 / np.sqrt(weights)
        averages += gains * (harmonics - averages)
        cycles += 1
        return usual

    def _record(
        self, memory: SeasonMemory, floor: Array, scatter: Array | None = None
    ) -> CycleRecord:
        """Its arrays are those of `memory`, so the next cycle changes them."""
        if scatter is None:
            scatter = np.maximum(self._nearby(memory.scatter), floor)
        return CycleRecord(memory.averages, memory.masses, memory.shares, memory.losses, scatter)

    def _expected(self, record: CycleRecord) -> Array:
        """The harmonics of a cycle, by a vote between the averages."""
        around = self._nearby(record.losses) * self._widths
        votes = np.exp(SHARP * (around.min(axis=0) - around))
        shapes = votes * self._shrunk(record.averages, record.shares * record.scatter)
        return shapes.sum(axis=0) / votes.sum(axis=0)

    def _shrunk(self, averages: Array, error: Array) -> Array:
        """Wiener's estimate from `averages`, which have this mean square `error`."""
        shrunk = np.empty(averages.shape)
        compiled().shrink(averages, error, self._bands, shrunk)
        return shrunk

    def _nearby(self, values: Array) -> Array:
        means, count = np.empty(values.shape), len(self.orders)
        compiled().nearby(values.reshape(-1, count), self._bands, means.reshape(-1, count))
        return means


def distinct_seasons(periods: Sequence[float], dt: float | bool) -> list[Season]:
    """The seasons that add a harmonic to the shorter ones, from the longest down."""
    seasons: list[Season] = []
    for period in sorted(periods):
        season = Season(period, seasons, is_calendar_period(period, dt))
        if len(season.orders):
            seasons.append(season)
    return seasons[::-1]


def _measured(memory: SeasonMemory, length: int) -> Measurement | None:
    """The cycle that has ended, unless most of it was lost. Starts the next."""
    sums, (rest, noise, end) = memory.sums, memory.totals[..., None, None]
    (measured, lost, ramp), (last_end, is_known) = memory.progress, memory.last_end
    found = None
    if measured > lost:
        # A level and a steady rise have harmonics too, which are not the season's.
        rise = (end - last_end) * is_known
        level = rest * (length / measured) - rise * (ramp / measured)
        harmonics = memory.harmonics + sums[:-2] - level * sums[-2] - rise * sums[-1]
        found = Measurement(harmonics, 2 * noise / length * (1 + lost / measured))
    last_end[:], is_known[:] = end, measured > lost
    sums[:] = memory.totals[:] = memory.progress[:] = 0
    return found


def _mean(powers: Array) -> Array:
    return np.add.reduce(powers, axis=-1, keepdims=True) / powers.shape[-1]


def _power(harmonics: Array) -> Array:
    squares = np.square(harmonics)
    return squares[..., :1, :] + squares[..., 1:, :]
