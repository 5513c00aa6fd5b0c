"""The shape of each season, as harmonics that are measured once in every cycle.

The measurements are averaged over cycles at several rates, and each harmonic is shrunk by how far
it stands above its scatter. So a shape is as sharp as the data allow, and a wrong season has none.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from .series import compiled

MOST_HARMONICS = 168  # A week to the hour. Time and memory grow in proportion.
SHORTEST_SPAN = 12  # Of a cycle, if the period is not whole: a shorter one confuses the harmonics.
# Per cycle, of each average: a fixed shape, two that drift, and little but the last cycle.
KEPT = np.array([0.995, 0.92, 0.75, 0.4])[:, None, None, None]
REFERENCE = 2  # The average from which the scatter is measured.
RECORD = 0.93  # Kept per cycle, of the scatter and of each average's losses.
WEAK = 3.0, 2.0  # A harmonic's neighbours count for at most 3 errors and twice its own power.
THRESHOLD = 1.0  # The power, in that of its error, under which a harmonic is dropped.
FIRST_DOUBT = 0.25  # The share of the first cycle's power that is taken not to repeat.
ODD_CYCLE = 2.0  # The scatter, in usual ones, beyond which a cycle counts for less.
SHARP = 0.2  # Of the vote between the averages. More picks one, and follows chance.


class Record(NamedTuple):
    """What some cycles say of the next: for each rate, an average, its mass, its variance in one
    cycle's, and its losses; and how far single cycles stray."""

    averages: Array
    masses: Array
    shares: Array
    losses: Array
    scatter: Array

    def joined(self, other: "Record") -> "Record":
        """With the cycles on the other side."""
        masses = self.masses + other.masses
        own, theirs = self.masses / masses, other.masses / masses
        return Record(
            own * self.averages + theirs * other.averages,
            masses,
            own**2 * self.shares + theirs**2 * other.shares,
            self.losses + other.losses,
            own[REFERENCE] * self.scatter + theirs[REFERENCE] * other.scatter,
        )


class Season:
    """The harmonics of `period` that none of the `shorter` seasons has."""

    def __init__(self, period: float, shorter: Sequence["Season"]) -> None:
        self.period = period
        self._span = period if period % 1 == 0 else period * math.ceil(SHORTEST_SPAN / period)
        orders = np.arange(1, min(int(period / 2), MOST_HARMONICS) + 1, dtype=np.int64)
        for other in shorter:
            taken = other.orders * (period / other.period)
            orders = orders[np.abs(orders[:, None] - taken).min(axis=1) > 0.5]
        self.orders: Array = orders
        # Harmonics of about one frequency tend to have about one size.
        reach = np.minimum(1.5 + orders / 3, 12)
        self._bands = np.searchsorted(orders, [orders - reach, orders + reach]).astype(np.int64)

    def start(self, rows: int) -> dict[str, Array]:
        count, rates = len(self.orders), len(KEPT)
        sizes = {
            "harmonics": (rows, 2, count),  # Those expected in this cycle.
            "sums": (rows + 2, 2, count),
            "totals": (4, rows),  # The kernel's three, and how the last cycle ended.
            "scatter": (rows, 1, count),
            "averages": (rates, rows, 2, count),
            "masses": (rates, rows, 1, 1),
            "shares": (rates, rows, 1, 1),  # The variance of each average, in one cycle's.
            "losses": (rates, rows, 1, count),
        }
        return {name: np.zeros(size) for name, size in sizes.items()}

    def run(self, memory: dict[str, Array], first: int, values: Array, noise: Array) -> Array:
        """The shape at each step, from earlier cycles. Updates `memory`."""
        shapes = []
        for shape, cycle, whole in self._cycles(memory, first, values, noise):
            shapes.append(shape)
            if whole is not None:
                memory["harmonics"][:] = self._expected(self._take_in(memory, cycle, *whole))
        return np.concatenate(shapes, axis=1)

    def both_ways(self, values: Array, noise: Array) -> Array:
        """The shape at each step, from the cycles before and after its own."""
        rows, zeros = len(values), np.zeros(values.shape)
        found = list(self._cycles(self.start(rows), 0, values, noise))
        wholes = [whole for *_, whole in found if whole is not None]

        def records(order: list[tuple[Array, Array]]) -> list[Record | None]:
            memory = self.start(rows)
            return [
                None,
                *(self._take_in(memory, cycle, *each) for cycle, each in enumerate(order)),
            ]

        shapes, memory = [], self.start(rows)
        after = [*records(wholes[::-1])[-2::-1], None]
        for cycle, sides in enumerate(zip(records(wholes)[: len(found)], after, strict=False)):
            known = [side for side in sides if side is not None]
            memory["harmonics"][:] = self._expected(reduce(Record.joined, known)) if known else 0
            begin, end = self._begin(cycle), self._begin(cycle + 1)
            silence = zeros[:, begin:end]
            shapes.append(self._follow(memory, begin, end, begin, silence, silence))
        return np.concatenate(shapes, axis=1)

    def extend(self, memory: dict[str, Array], first: int, steps: int) -> Array:
        """The latest shape, carried on from step `first`."""
        zeros = np.zeros((len(memory["harmonics"]), steps))
        spare = self.start(len(zeros)) | {"harmonics": memory["harmonics"]}
        return self._follow(spare, 0, 1, first, zeros, zeros)

    def _cycles(
        self, memory: dict[str, Array], first: int, values: Array, noise: Array
    ) -> Iterator[tuple[Array, int, tuple[Array, Array] | None]]:
        """For each cycle, the expected shape, its number, and its measurement if it is whole."""
        step, last = first, first + values.shape[1]
        while step < last:
            cycle = int((step + 0.5) / self._span)
            cycle += self._begin(cycle + 1) <= step
            cycle -= self._begin(cycle) > step
            begin, end = self._begin(cycle), self._begin(cycle + 1)
            block = np.s_[:, step - first : end - first]
            shape = self._follow(memory, begin, end, step, values[block], noise[block])
            yield shape, cycle, _measured(memory, cycle, end - begin) if end <= last else None
            step = end

    def _begin(self, cycle: int) -> int:
        return min(math.ceil(cycle * self._span - 0.5), 2**62)

    def _follow(
        self,
        memory: dict[str, Array],
        begin: int,
        end: int,
        first: int,
        values: Array,
        noise: Array,
    ) -> Array:
        shapes = np.empty(values.shape)
        compiled().follow(
            *(self.period, self.orders, begin, end, first, values.copy(), noise.copy()),
            *(memory["harmonics"], memory["sums"], memory["totals"], shapes),
        )
        return shapes

    def _take_in(
        self, memory: dict[str, Array], cycle: int, measured: Array, floor: Array
    ) -> Record:
        """Update `memory` with one cycle's harmonics, whose noise has the power `floor`."""
        averages, masses, shares, losses = (memory[name] for name in Record._fields[:4])
        scatter, trust = self._scatter(memory, cycle, measured, floor)
        if cycle:
            losses *= RECORD
            losses += trust * _power(measured - self._shrunk(averages, shares * scatter)) / scatter

        weights = trust + np.zeros(masses.shape)
        weights[-1] = 1  # The fastest average must follow a real change, however odd.
        masses[:] = KEPT * masses + weights
        gains = weights / masses
        shares[:] = (1 - gains) ** 2 * shares + gains**2 / np.sqrt(weights)
        averages += gains * (measured - averages)
        return Record(averages.copy(), masses.copy(), shares.copy(), losses.copy(), scatter)

    def _expected(self, record: Record) -> Array:
        """The harmonics of a cycle, by a vote between the averages."""
        around = self._nearby(record.losses) * (self._bands[1] - self._bands[0])
        votes = np.exp(SHARP * (around.min(axis=0) - around))
        shapes = votes * self._shrunk(record.averages, record.shares * record.scatter)
        return shapes.sum(axis=0) / votes.sum(axis=0)

    def _scatter(
        self, memory: dict[str, Array], cycle: int, measured: Array, floor: Array
    ) -> tuple[Array, Array]:
        """How far cycles stray from the shape, and how much this one should count."""
        scatter, trust = memory["scatter"], np.ones(floor.shape)
        miss = _power(measured - memory["averages"][REFERENCE]) / (1 + memory["shares"][REFERENCE])
        if cycle == 0:
            miss = FIRST_DOUBT * miss + (1 - FIRST_DOUBT) * floor
        elif cycle > 1:
            oddness = (miss / np.maximum(self._nearby(scatter), floor)).mean(axis=2, keepdims=True)
            trust = 1 / np.maximum(oddness / ODD_CYCLE, 1)
        scatter += max(1 / max(cycle, 1), 1 - RECORD) * (miss * np.minimum(4 * trust, 1) - scatter)
        return np.maximum(self._nearby(scatter), floor), trust

    def _shrunk(self, averages: Array, error: Array) -> Array:
        """Wiener's estimate from `averages`, which have this mean square `error`."""
        power = _power(averages) / error
        ratio = np.minimum(self._nearby(power), WEAK[0] + WEAK[1] * power)
        return averages * (1 - 1 / np.maximum(ratio / THRESHOLD, 1))

    def _nearby(self, values: Array) -> Array:
        means, count = np.empty(values.shape), len(self.orders)
        compiled().nearby(values.reshape(-1, count), self._bands, means.reshape(-1, count))
        return means


def distinct_seasons(periods: Sequence[float]) -> list[Season]:
    """The seasons that add a harmonic to the shorter ones, from the longest down."""
    seasons: list[Season] = []
    for period in sorted(periods):
        season = Season(period, seasons)
        if len(season.orders):
            seasons.append(season)
    return seasons[::-1]


def _measured(memory: dict[str, Array], cycle: int, length: int) -> tuple[Array, Array]:
    """The harmonics of the cycle that has ended, and their noise's power. Starts the next."""
    sums, (level, noise, end, last_end) = memory["sums"], memory["totals"][..., None, None]
    # A level and a steady rise have harmonics too, which are not the season's.
    rise = end - last_end if cycle else 0.0
    found = memory["harmonics"] + sums[:-2] - level * sums[-2] - rise * sums[-1], 2 * noise / length
    last_end[:] = end
    sums[:] = memory["totals"][:3] = 0
    return found


def _power(harmonics: Array) -> Array:
    return harmonics[..., :1, :] ** 2 + harmonics[..., 1:, :] ** 2
