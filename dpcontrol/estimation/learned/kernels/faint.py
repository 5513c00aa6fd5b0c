"""The compiled loop of the filter for faint series: a hidden Markov chain over a grid of levels."""

import math

import numba
import numpy as np
from numba import types

from ....core.checks import Array
from ....core.compiler.jit import add_up, each, floats, kernel, where

RIVAL, SPIKES, UNSEEN = range(3)  # A row's scalars; see `ChainMemory`.
CREEP, LEAP, USUAL, SCATTER = range(4)  # The columns of the paces; see `Pace`.

RETURN = 1e-3  # The chance per step that the rival hands back.
CHANGE = 1e-3  # The chance per step that the pace is drawn anew.
# The rival is as good where the level nears the noise, so a level loses HANDICAP times its fourth
# power of its likelihood. Above HIGHEST the grid is too coarse. Both are in unit noise.
HANDICAP, HIGHEST = 0.01, 4.0
SURE, LOUD = 0.99, 2.0  # The chain rests while the rival has that chance and expects such a level.
HIDDEN = 0.15  # The most scatter that the noise can hide, as a share of its variance.
RARE, SPIKE_RATE = 1e-4, 0.004  # The least frequency of lone spikes, and how fast it is learned.
AFTER_LOUD = 0.02  # Their frequency once the series has been loud, as it may well be again.
RARER = 1e-5  # That least frequency in Laplace noise, whose own outliers look like spikes.
SPIKE_WIDTH = 8.0  # Of their Cauchy law, in deviations of the noise.
HIDDEN_SHAPE = 2.5  # Over the level, the size of a shape that may be too faint for anyone to find.
TINY = 1e-200

helper = numba.njit(error_model="numpy")


@helper
def _move(
    chances: Array, rival: float, leave: float, prior: Array, paces: Array, before: Array
) -> float:
    """One step of the chain. Returns the rival's chance after it."""
    count = len(prior)
    for pace in range(len(paces)):
        creep, leap, mass = paces[pace, CREEP], paces[pace, LEAP], 0.0
        for k in each(count):
            before[pace, k] = chances[pace, k]
            mass = add_up(mass, chances[pace, k])
        fresh = leap * mass + RETURN * paces[pace, USUAL] * rival
        for k in each(count):
            chances[pace, k] = (1 - leap - CHANGE - leave) * before[pace, k] + fresh * prior[k]
        lower, upper = before[pace, :-1], before[pace, 1:]
        to_lower, to_upper = chances[pace, :-1], chances[pace, 1:]
        for k in each(count - 1):
            to_lower[k] += creep * (upper[k] - lower[k])
        for k in each(count - 1):
            to_upper[k] += creep * (lower[k] - upper[k])
    for pace in range(1, len(paces)):
        for k in each(count):
            before[0, k] += before[pace, k]
    for pace in range(len(paces)):
        for k in each(count):
            chances[pace, k] += CHANGE * paces[pace, USUAL] * before[0, k]
    return (1 - RETURN) * rival + leave * (1 - rival)


@helper
def _likelihoods(value: float, scale: float, grid: Array, heavy_tails: bool, likely: Array) -> None:
    """The density of `value` at each level, in unit noise."""
    for k in each(len(grid)):
        error, square = value - scale * grid[k], (scale * grid[k]) ** 2
        if heavy_tails:
            density = math.exp(-math.sqrt(2.0) * abs(error)) / math.sqrt(2.0)
        else:
            density = math.exp(-0.5 * error * error) / math.sqrt(2 * math.pi)
        likely[k] = where(square < HIGHEST**2, density / (1 + HANDICAP * square * square), 0.0)


@helper
def _spike_density(value: float) -> float:
    """Half a Cauchy law, without the small spikes that could not be told from unit noise."""
    square = (max(value, 0.0) / SPIKE_WIDTH) ** 2
    return 2 / (math.pi * SPIKE_WIDTH) * min(4 * square, 1.0) / (1 + square)


_ROWS, _GRID = floats(2, readonly=True), floats(1, readonly=True)


@kernel(
    *(_GRID, _GRID, _ROWS, types.float64, types.boolean),
    *(_ROWS, _ROWS, _ROWS, _ROWS, _ROWS, _ROWS, floats(3), floats(2), floats(3)),
)
def sift(
    grid: Array,
    prior: Array,
    paces: Array,
    leave: float,
    heavy_tails: bool,
    values: Array,
    noises: Array,
    scales: Array,
    doubts: Array,
    surprises: Array,
    densities: Array,
    memories: Array,
    scalars: Array,
    results: Array,
) -> None:
    """Take each value for a point of `grid` times its scale, whose variance is in `doubts`.

    `surprises` and `densities` are those of the rival's predictions.

    `results` gets the chain's vote against the rival; that vote times its means of the true value's
    root, of the value, and of its square; and the likelihood of the observation. Updates `memories`
    and `scalars`.
    """
    count, rare = len(grid), RARER if heavy_tails else RARE
    before, likely, chance = np.empty((len(paces), count)), np.empty(count), np.empty(count)
    roots, weights = np.empty(count), np.empty(len(paces))
    for k in each(count):
        roots[k] = math.sqrt(grid[k])
    for row in range(len(values)):
        chances, own = memories[row], scalars[row]
        for t in range(values.shape[1]):
            value, noise, scale = values[row, t], noises[row, t], scales[row, t]
            is_lost = noise == math.inf
            own[UNSEEN] = own[UNSEEN] + 1 if is_lost else 0.0
            expected = value - surprises[row, t]
            if own[RIVAL] > SURE and expected > LOUD * math.sqrt(noise):
                own[SPIKES] = max(own[SPIKES], AFTER_LOUD)
                for field in range(4):
                    results[field, row, t] = 0.0
                results[4, row, t] = densities[row, t] * math.sqrt(noise) + TINY
                continue
            rival = spike = 0.0
            if is_lost:
                for k in each(count):
                    likely[k] = 1.0
            else:
                deviation = math.sqrt(noise)
                rival = _move(chances, own[RIVAL], leave, prior, paces, before)
                _likelihoods(value / deviation, scale / deviation, grid, heavy_tails, likely)
                spike = (own[SPIKES] + rare) * _spike_density(value / deviation)
            for pace in range(len(paces)):
                # Once an unseen level may have left its point of the grid, the rival knows more,
                # since it has the seasons and the trend.
                drift = 2 * paces[pace, CREEP] * own[UNSEEN]
                weights[pace] = 1 / (1 + drift * drift) if is_lost else 1 - own[SPIKES] - rare

            calm = root = first = second = scatter = 0.0
            for k in each(count):
                chance[k] = 0.0
            for pace in range(len(paces)):
                square = 0.0
                for k in each(count):
                    term = weights[pace] * likely[k] * chances[pace, k]
                    chance[k] += term
                    square = add_up(square, term * grid[k] * grid[k])
                second, scatter = second + square, scatter + paces[pace, SCATTER] ** 2 * square
            for k in each(count):
                calm = add_up(calm, chance[k])
                root = add_up(root, chance[k] * roots[k])
                first = add_up(first, chance[k] * grid[k])
            scatter = min(scale * scale * scatter, HIDDEN * calm * (1.0 if is_lost else noise))
            second = (scale * scale + doubts[row, t]) * second + scatter
            root, first, spiked, total = math.sqrt(scale) * root, scale * first, 0.0, 1.0

            if not is_lost:
                spiked, height = (1 - rival) * spike, max(value, 0.0)
                root, first = root + spiked * math.sqrt(height), first + spiked * height
                second += spiked * (height * height + noise)
                # A spike counts even if the rival explains it better: more may follow.
                struck = (1 - rival) * spiked / (calm + spiked + TINY)
                own[SPIKES] = min(own[SPIKES] + SPIKE_RATE * (struck - own[SPIKES]), 0.5)
                rival = rival * densities[row, t] * math.sqrt(noise) + TINY
                total = calm + spiked + rival
                for pace in range(len(paces)):
                    for k in each(count):
                        chances[pace, k] *= (weights[pace] * likely[k] + spike) / total
                own[RIVAL] = rival / total
            results[0, row, t], results[1, row, t] = (calm + spiked) / total, root / total
            results[2, row, t], results[3, row, t] = first / total, second / total
            results[4, row, t] = total


@kernel(_ROWS, _ROWS, types.float64, floats(1), floats(1))
def choose(ones: Array, others: Array, switch: float, latest: Array, chances: Array) -> None:
    """The chance at each step of the first of two models, from their likelihoods of all rows."""
    for t in range(ones.shape[1]):
        evidence = 0.0
        for row in range(len(ones)):
            evidence += math.log(ones[row, t] / others[row, t])
        if evidence != 0:
            chance = latest[0] + switch * (1 - 2 * latest[0])
            odds = chance / (1 - chance) * math.exp(max(min(evidence, 30.0), -30.0))
            latest[0] = odds / (1 + odds)
        chances[t] = latest[0]


@kernel(types.boolean, _ROWS, floats(3, readonly=True), floats(2), floats(2))
def vote(
    is_alone: bool, values: Array, sifted: Array, corrections: Array, variances: Array
) -> None:
    """Mix the results of `sift` into the rival's. A vote of zero changes no digit of those."""
    for row in range(len(values)):
        for t in range(values.shape[1]):
            value, weight = values[row, t], sifted[0, row, t] + TINY
            root, mean = sifted[1, row, t] / weight, sifted[2, row, t] / weight
            spread = max(sifted[3, row, t] / weight - mean * mean, 0.0)
            weight = min(sifted[0, row, t], 1.0)
            correction = min(corrections[row, t], value)  # No estimate is below zero.
            other = value - correction
            correction += weight * (other - mean)
            variance = weight * (spread + (1 - weight) * (other - mean) ** 2)
            variance += (1 - weight) * variances[row, t]
            if is_alone:
                hidden = (HIDDEN_SHAPE * (value - correction)) ** 2
                variance = max(variance, min(variances[row, t], hidden))
                # A small chance of a high level lifts the mean off a series that is empty. So take
                # the square of the mean root, which is lower by the root's variance. Groups are
                # added up, so they keep the mean.
                lean = weight * (mean - root * root + (1 - weight) * (root - math.sqrt(other)) ** 2)
                correction, variance = correction + lean, variance + lean * lean
            corrections[row, t], variances[row, t] = correction, variance
