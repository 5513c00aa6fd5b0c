"""The shape of each season, as harmonics that are measured once in every cycle.

The measurements are averaged over cycles at several rates, and each harmonic is shrunk by how far
it stands above its scatter. So a shape is as sharp as the data allow, and a wrong season has none.
"""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from ....core import compiler
from ....core.checks import Array
from .hindsight import from_other_cycles
from .layout import FORGETTING, SHAPE, TABLE_ROWS, TOTALS

MOST_HARMONICS = 168  # A week to the half hour. Time and memory grow in proportion.
SHORTEST_SPAN = 12  # Of a cycle, if the period is not whole: a shorter one confuses the harmonics.


class Season:
    """The harmonics of `period` that none of the `shorter` seasons has."""

    def __init__(self, period: float, shorter: Sequence["Season"]) -> None:
        self.period = period
        self._span = period if period.is_integer() else period * np.ceil(SHORTEST_SPAN / period)
        orders = np.arange(1, min(int(period / 2), MOST_HARMONICS) + 1, dtype=np.int64)
        for other in shorter:
            taken = other.harmonics * (period / other.period)
            orders = orders[np.abs(orders[:, None] - taken).min(axis=1) > 0.5]
        self.harmonics = orders
        # Harmonics of about one frequency tend to have about one size.
        reach = np.minimum(1.5 + orders / 3, 12)
        self._bands = np.searchsorted(orders, [orders - reach, orders + reach]).astype(np.int64)

    def start(self, rows: int) -> tuple[Array, Array]:
        return np.zeros((rows, TABLE_ROWS, 2 * len(self.harmonics))), np.zeros((rows, TOTALS))

    def run(self, table: Array, totals: Array, first: int, values: Array, noise: Array) -> Array:
        """The shape at each step, from earlier cycles. Updates `table` and `totals`."""
        return self._follow(table, totals, first, values, noise, np.empty((0, 0, 0)))

    def extend(self, table: Array, first: int, steps: int) -> Array:
        """The latest shape, carried on from step `first`."""
        return self._draw(table[:, None, SHAPE], first, steps)

    @staticmethod
    def powers(table: Array) -> Array:
        """The mean square of each harmonic of the latest shape."""
        return table[:, SHAPE, ::2] ** 2 + table[:, SHAPE, 1::2] ** 2

    def interpolate(self, values: Array, noise: Array) -> Array:
        """The shape at each step, from all cycles but its own."""
        rows, steps = values.shape
        cycles = int((steps + 0.5) / self._span)
        cycles -= np.ceil(cycles * self._span - 0.5) > steps
        if cycles < 2:
            return self.run(*self.start(rows), 0, values, noise)
        record = np.zeros((rows, cycles, 2 * len(self.harmonics) + 1))
        table, totals = self.start(rows)
        self._follow(table, totals, 0, values, noise, record)
        shapes = np.zeros((rows, cycles + 1, 2 * len(self.harmonics)))
        shapes[:, :-1] = from_other_cycles(record[..., :-1], record[..., -1:], self._bands)
        shapes[:, -1] = table[:, SHAPE]
        return self._draw(shapes, 0, steps)

    def _follow(
        self, table: Array, totals: Array, first: int, values: Array, noise: Array, record: Array
    ) -> Array:
        shapes = np.empty(values.shape)
        _kernels().follow(
            *(self.period, self._span, self.harmonics, self._bands, np.array(FORGETTING)),
            *(first, values, noise, table, totals, shapes, record),
        )
        return shapes

    def _draw(self, cycles: Array, first: int, steps: int) -> Array:
        shapes = np.empty((len(cycles), steps))
        cycles = np.ascontiguousarray(cycles)
        _kernels().draw(self.period, self._span, self.harmonics, first, cycles, shapes)
        return shapes


def distinct_seasons(periods: Sequence[float]) -> list[Season]:
    """The seasons that add a harmonic to the shorter ones, from the longest down."""
    seasons: list[Season] = []
    for period in sorted(periods):
        season = Season(period, seasons)
        if len(season.harmonics):
            seasons.append(season)
    return seasons[::-1]


def _kernels() -> ModuleType:
    return compiler.kernels("estimation.learning.seasons")
