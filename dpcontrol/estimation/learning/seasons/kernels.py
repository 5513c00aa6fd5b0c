"""The compiled loops that measure a season's harmonics in each cycle, and predict the next."""

import math

import numba
import numpy as np
from numba import types

from ....core.checks import Array
from ....core.compiler.jit import floats, integers, kernel
from .layout import (
    AVERAGES,
    END,
    LAST_END,
    LOSSES,
    MASSES,
    NOISE,
    RATES,
    SCATTER,
    SHAPE,
    SQUARES,
    SUMS,
    TOTAL,
)

FORGET = 0.93  # Per cycle, for the scatter and for the record of each average.
OWN_SHARE = 0.25  # Of a harmonic's own power, against its neighbours'. More keeps lone lines.
FIRST_DOUBT = 0.25  # The share of the first cycle's power that is taken not to repeat.
ODD_CYCLE = 2.0  # The scatter, in usual ones, beyond which a cycle counts for less.

helper = numba.njit(error_model="numpy")


@kernel(floats(1, readonly=True), integers(2), floats(1))
def nearby(values: Array, bands: Array, means: Array) -> None:
    """The mean of `values` over the band of harmonics around each."""
    for h in range(len(values)):
        total = 0.0
        for other in range(bands[0, h], bands[1, h]):
            total += values[other]
        means[h] = total / (bands[1, h] - bands[0, h])


@kernel(floats(1, readonly=True), floats(1, readonly=True), types.float64, integers(2), floats(1))
def shrink(average: Array, scatter: Array, share: float, bands: Array, shape: Array) -> None:
    """Wiener's estimate from `average`, whose error is `share` of one cycle's `scatter`."""
    power, around = np.empty(len(scatter)), np.empty(len(scatter))
    for h in range(len(scatter)):
        power[h] = (average[2 * h] ** 2 + average[2 * h + 1] ** 2) / (share * scatter[h])
    nearby(power, bands, around)
    for h in range(len(scatter)):
        # A strong neighbour says little about a harmonic that is plainly weak.
        ratio = OWN_SHARE * power[h] + (1 - OWN_SHARE) * min(around[h], 3 + 2 * power[h])
        gain = 1 - 1 / max(ratio, 1.0)
        shape[2 * h], shape[2 * h + 1] = gain * average[2 * h], gain * average[2 * h + 1]


@helper
def _distance(a: Array, b: Array, h: int) -> float:
    return (a[2 * h] - b[2 * h]) ** 2 + (a[2 * h + 1] - b[2 * h + 1]) ** 2


@helper
def _scatter(
    table: Array, totals: Array, floor: float, cycle: int, bands: Array, scatter: Array
) -> float:
    """Find how far cycles stray from the shape. Returns how much this one should count."""
    count, oddness = len(scatter), 0.0
    nearby(table[SCATTER, :count], bands, scatter)
    middle = AVERAGES + RATES - 2
    inflation = 1 + totals[SQUARES + RATES - 2] if cycle else 1 / FIRST_DOUBT
    for h in range(count):
        miss = _distance(table[SUMS], table[middle], h) / inflation
        oddness += miss / max(scatter[h], floor) / count
    trust = 1 / max(oddness / ODD_CYCLE, 1.0) if cycle > 1 else 1.0
    rate = max(1 / max(cycle, 1), 1 - FORGET)
    for h in range(count):
        miss = _distance(table[SUMS], table[middle], h) / inflation
        miss = miss * min(4 * trust, 1.0) if cycle else miss + (1 - FIRST_DOUBT) * floor
        table[SCATTER, h] += rate * (miss - table[SCATTER, h])
    nearby(table[SCATTER, :count], bands, scatter)
    for h in range(count):
        scatter[h] = max(scatter[h], floor)
    return trust


@helper
def _learn(
    table: Array, totals: Array, floor: float, cycle: int, forgetting: Array, bands: Array
) -> None:
    """Take in the harmonics of one cycle, in ``table[SUMS]``, and predict those of the next."""
    count = bands.shape[1]
    scatter, losses = np.empty(count), np.empty((RATES, count))
    shapes = np.empty((RATES, 2 * count))
    trust = _scatter(table, totals, floor, cycle, bands, scatter)
    for j in range(RATES):
        average = table[AVERAGES + j]
        if cycle:
            shrink(average, scatter, totals[SQUARES + j], bands, shapes[j])
            for h in range(count):
                miss = trust * _distance(table[SUMS], shapes[j], h) / scatter[h]
                table[LOSSES + j, h] = FORGET * table[LOSSES + j, h] + miss
        nearby(table[LOSSES + j, :count], bands, losses[j])
        weight = 1.0 if j == RATES - 1 else trust  # The fastest average must follow a real change.
        totals[MASSES + j] = forgetting[j] * totals[MASSES + j] + weight
        gain = weight / totals[MASSES + j]
        totals[SQUARES + j] = (1 - gain) ** 2 * totals[SQUARES + j] + gain**2 / weight**0.5
        for i in range(2 * count):
            average[i] += gain * (table[SUMS, i] - average[i])
        shrink(average, scatter, totals[SQUARES + j], bands, shapes[j])
    for h in range(count):
        least, total, cosine, sine = math.inf, 0.0, 0.0, 0.0
        for j in range(RATES):
            least = min(least, losses[j, h])
        for j in range(RATES):
            weight = math.exp(0.5 * (least - losses[j, h]) * (bands[1, h] - bands[0, h]))
            total += weight
            cosine += weight * shapes[j, 2 * h]
            sine += weight * shapes[j, 2 * h + 1]
        table[SHAPE, 2 * h], table[SHAPE, 2 * h + 1] = cosine / total, sine / total


@kernel(types.float64, integers(1), types.int64, floats(1))
def waves(period: float, harmonics: Array, step: int, out: Array) -> None:
    """The cosine and sine of each harmonic at `step`, scaled to a mean square of 1."""
    angle = 2 * math.pi * (step % period) / period
    turn, wave, order = complex(math.cos(angle), math.sin(angle)), complex(1, 0), 0
    for h in range(len(harmonics)):
        while order < harmonics[h]:
            wave, order = wave * turn, order + 1
        size = 1.0 if 2 * order == period else math.sqrt(2)
        out[2 * h], out[2 * h + 1] = size * wave.real, size * wave.imag


_ROWS = floats(2, readonly=True)


@kernel(
    *(types.float64, types.float64, integers(1), integers(2), floats(1, readonly=True)),
    *(types.int64, _ROWS, _ROWS, floats(3), floats(2), floats(2), floats(3)),
)
def follow(
    period: float,
    span: float,
    harmonics: Array,
    bands: Array,
    forgetting: Array,
    first: int,
    values: Array,
    noises: Array,
    tables: Array,
    all_totals: Array,
    shapes: Array,
    record: Array,
) -> None:
    """Predict the shape from earlier cycles of `span` steps. `record` may be empty."""
    width = 2 * len(harmonics)
    wave, flat, ramp = np.empty(width), np.empty(width), np.empty(width)
    ending = max(int(span / 8), 1)  # The steps from which the level at a cycle's end is taken.
    for t in range(values.shape[1]):
        step = first + t
        cycle = int((step + 0.5) / span)
        begin, end = math.ceil(cycle * span - 0.5), math.ceil((cycle + 1) * span - 0.5)
        length = end - begin
        waves(period, harmonics, step, wave)
        for row in range(len(values)):
            shape = 0.0
            for i in range(width):
                shape += tables[row, SHAPE, i] * wave[i]
            shapes[row, t] = shape
            rest = values[row, t] - shape
            for i in range(width):
                tables[row, SUMS, i] += rest * wave[i]
            all_totals[row, TOTAL] += rest
            all_totals[row, NOISE] += noises[row, t]
            if step >= end - ending:
                all_totals[row, END] += values[row, t] / ending
        if step != end - 1:
            continue

        # The harmonics of a constant and of a ramp over this cycle, which are not the season's.
        for i in range(width):
            flat[i] = ramp[i] = 0.0
        for past in range(begin, end):
            waves(period, harmonics, past, wave)
            for i in range(width):
                flat[i] += wave[i] / length
                ramp[i] += wave[i] * (past - (begin + end - 1) / 2) / length
        for row in range(len(values)):
            table, totals = tables[row], all_totals[row]
            rise = totals[END] - totals[LAST_END] if cycle else 0.0
            for i in range(width):
                rest = table[SUMS, i] - totals[TOTAL] * flat[i] - rise * ramp[i]
                table[SUMS, i] = table[SHAPE, i] + rest / length
            floor = 2 * totals[NOISE] / length**2
            if record.size:
                for i in range(width):
                    record[row, cycle, i] = table[SUMS, i]
                record[row, cycle, width] = floor
            _learn(table, totals, floor, cycle, forgetting, bands)
            for i in range(width):
                table[SUMS, i] = 0.0
            totals[LAST_END] = totals[END]
            totals[TOTAL] = totals[NOISE] = totals[END] = 0.0


@kernel(types.float64, types.float64, integers(1), types.int64, floats(3, True), floats(2))
def draw(
    period: float, span: float, harmonics: Array, first: int, cycles: Array, shapes: Array
) -> None:
    """The shapes from step `first` on, given the harmonics of each cycle; the last one lasts."""
    wave = np.empty(2 * len(harmonics))
    for t in range(shapes.shape[1]):
        cycle = min(int((first + t + 0.5) / span), cycles.shape[1] - 1)
        waves(period, harmonics, first + t, wave)
        for row in range(len(shapes)):
            shape = 0.0
            for i in range(len(wave)):
                shape += cycles[row, cycle, i] * wave[i]
            shapes[row, t] = shape


@kernel(floats(3, readonly=True), floats(3, readonly=True), integers(2), floats(3))
def shrink_all(averages: Array, errors: Array, bands: Array, shapes: Array) -> None:
    """`shrink` for each row and cycle."""
    for row in range(len(averages)):
        for cycle in range(averages.shape[1]):
            shrink(averages[row, cycle], errors[row, cycle], 1.0, bands, shapes[row, cycle])
