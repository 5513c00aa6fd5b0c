"""The compiled loop of the bank. Candidates lie along the last axis, so that it vectorises.

A row's memory holds each candidate's probability, its volatility, its state, and the lower
triangle of its covariance.
"""

import math

import numba
import numpy as np
from numba import types

from ....core.checks import Array
from ....core.compiler.jit import add_up, each, floats, inline, integers, kernel, where

WEIGHT, VOLATILITY, MEAN = 0, 1, 2
LEVEL, SLOPE, TRANSIENT, OWN_STATES = range(4)  # Further states are loadings on regressors.

# The chance per step of a change of model. More follows changes sooner, and blurs steady series.
SWITCH_EARLY, SWITCH_LATE = 0.3, 3e-4
VOLATILITY_RATE = 0.01  # Faster follows bursts, and makes the candidates harder to tell apart.
# When the squared innovations have lately been below CALM of what was expected, as after a burst,
# the volatility falls to CALM_DECAY of itself at each step.
CALM, CALM_RATE, CALM_DECAY = 0.2, 0.1, 0.7
OUTLIER = 12.0  # The squared innovation, in variances, beyond which it is a spike or a jump.
FREEDOM = 15.0  # Of the Student likelihood, whose exponent of 8 takes three squarings.
LOST = 1e12  # A variance, in those of the noise, at which rounding would spoil the covariances.

# The models are weighed by their errors one step ahead, so further on they can be too sure. Trial
# forecasts measure the real errors. A row's trials have these fields for each horizon.
FORECAST, DUE, MISS, TRIED = range(4)
TRIAL_STEPS, FEWEST_TRIALS = 600, 20  # A miss is the mean over so many steps, or else trials.
WILDEST = 400.0  # One trial counts for at most so many usual misses.
SURE = 2.5  # A miss is lowered by so many of the standard errors that the noise gives it.

# A row's scalars: 1 less the running mean of its squared innovations, and the steps lost in a row.
CALMNESS, UNSEEN = range(2)

helper = numba.njit(error_model="numpy")


@inline
def _entry(states: int, i: int, j: int) -> int:
    high = max(i, j)
    return MEAN + states + high * (high + 1) // 2 + min(i, j)


@helper
def _restart(memory: Array, prior: Array, initial: Array, level: float, variance: float) -> None:
    for k in range(len(prior)):
        for field in range(len(memory)):
            memory[field, k] = 0.0
        memory[WEIGHT, k], memory[VOLATILITY, k], memory[MEAN, k] = prior[k], 1.0, level
        for i in range(len(initial)):
            memory[_entry(len(initial), i, i), k] = initial[i, k] if i else variance


@helper
def _collapse(memory: Array, apart: Array, moments: Array) -> None:
    """The mixture's moments, laid out as one candidate, and each one's distance from the mean."""
    states, count = apart.shape
    for field in range(VOLATILITY, MEAN + states):
        total = 0.0
        for k in each(count):
            total = add_up(total, memory[WEIGHT, k] * memory[field, k])
        moments[field] = total
    for i in range(states):
        mean = moments[MEAN + i]
        for k in each(count):
            apart[i, k] = memory[MEAN + i, k] - mean
        for j in range(i + 1):
            field, total = _entry(states, i, j), 0.0
            for k in each(count):
                spread = memory[field, k] + apart[i, k] * apart[j, k]
                total = add_up(total, memory[WEIGHT, k] * spread)
            moments[field] = total


@helper
def _interact(
    memory: Array, apart: Array, moments: Array, prior: Array, switch: float, share: Array
) -> None:
    """Hand the mixture's state to each candidate, as far as it may have just taken over."""
    states, count = apart.shape
    for k in each(count):
        memory[WEIGHT, k] = (1 - switch) * memory[WEIGHT, k] + switch * prior[k]
        share[k] = switch * prior[k] / memory[WEIGHT, k]
    for field in range(VOLATILITY, len(memory)):
        mixed = moments[field]
        for k in each(count):
            memory[field, k] += share[k] * (mixed - memory[field, k])
    for i in range(states):
        for j in range(i + 1):
            field = _entry(states, i, j)
            for k in each(count):
                memory[field, k] += share[k] * (1 - share[k]) * apart[i, k] * apart[j, k]


@helper
def _advance(memory: Array, decays: Array, shocks: Array, drives: Array, unit: float) -> None:
    """Each state decays and is shaken; then ``drives @ state`` is added to the level."""
    states, count = decays.shape
    for i in range(1, states):
        for k in each(count):
            memory[MEAN + i, k] *= decays[i, k]
        for j in range(i + 1):
            field = _entry(states, i, j)
            for k in each(count):
                memory[field, k] *= decays[i, k] * decays[j, k]
    for i in range(states):
        field = _entry(states, i, i)
        for k in each(count):
            size = unit * memory[VOLATILITY, k] if i < OWN_STATES else 1.0
            memory[field, k] += shocks[i, k] * size
    for i in range(1, states):
        drive = drives[i]
        if drive != 0:
            level, cross, own = _entry(states, 0, 0), _entry(states, i, 0), _entry(states, i, i)
            for k in each(count):
                memory[MEAN, k] += drive * memory[MEAN + i, k]
                memory[level, k] += drive * (2 * memory[cross, k] + drive * memory[own, k])
            for j in range(1, states):
                field, source = _entry(states, j, 0), _entry(states, i, j)
                for k in each(count):
                    memory[field, k] += drive * memory[source, k]


@helper
def _project(memory: Array, shows: Array, cross: Array, means: Array, variances: Array) -> None:
    """Each candidate's ``shows @ state``: its mean, variance and covariance with the state."""
    states, count = cross.shape
    for k in each(count):
        means[k] = variances[k] = 0.0
    for i in range(states):
        for k in each(count):
            cross[i, k] = 0.0
        for j in range(states):
            field, show = _entry(states, i, j), shows[j]
            if show != 0:
                for k in each(count):
                    cross[i, k] += show * memory[field, k]
        show = shows[i]
        for k in each(count):
            means[k] += show * memory[MEAN + i, k]
            variances[k] += show * cross[i, k]


@helper
def _correct(
    memory: Array, cross: Array, errors: Array, totals: Array, jumps: Array, informative: float
) -> None:
    """Weigh and correct the candidates by their innovations, whose variances are `totals`."""
    states, count = cross.shape
    level = _entry(states, 0, 0)
    for k in each(count):
        surprise = errors[k] ** 2 / totals[k]
        root = 1 / (1 + surprise / FREEDOM)
        memory[WEIGHT, k] *= ((root * root) ** 2) ** 2 / math.sqrt(totals[k])
        growth = VOLATILITY_RATE * informative * (min(surprise, OUTLIER) - 1)
        memory[VOLATILITY, k] = min(max(memory[VOLATILITY, k] * (1 + growth), 1.0), LOST)
        excess = totals[k] * max(surprise / OUTLIER - 1, 0.0)
        jump = jumps[k] * OUTLIER * excess
        memory[level, k] += jump
        cross[0, k] += jump
        totals[k] = 1 / (totals[k] + where(jump > 0, jump, excess))
    total = 0.0
    for k in each(count):
        total = add_up(total, memory[WEIGHT, k])
    for k in each(count):
        memory[WEIGHT, k] /= total
    for i in range(states):
        for k in each(count):
            memory[MEAN + i, k] += cross[i, k] * totals[k] * errors[k]
        for j in range(i + 1):
            field = _entry(states, i, j)
            for k in each(count):
                memory[field, k] -= cross[i, k] * totals[k] * cross[j, k]


@helper
def _try(
    trials: Array,
    horizons: Array,
    reaches: Array,
    memory: Array,
    age: int,
    value: float,
    noise: float,
    unit: float,
) -> None:
    """Score the forecasts that were made for this step, and make the next ones."""
    for j in range(len(horizons)):
        if age % horizons[j]:
            continue
        if trials[DUE, j] == age and noise <= 2 * unit:
            trials[TRIED, j] = min(
                trials[TRIED, j] + 1, max(TRIAL_STEPS / horizons[j], FEWEST_TRIALS)
            )
            most = WILDEST * (abs(trials[MISS, j]) + abs(trials[MISS, max(j - 1, 0)]) + unit)
            miss = min((value - trials[FORECAST, j]) ** 2 - noise, most)
            trials[MISS, j] += (miss - trials[MISS, j]) / trials[TRIED, j]
        forecast = 0.0
        for i in range(OWN_STATES):
            for k in each(memory.shape[1]):
                forecast = add_up(
                    forecast, memory[WEIGHT, k] * reaches[j, i, k] * memory[MEAN + i, k]
                )
        trials[FORECAST, j], trials[DUE, j] = forecast, age + horizons[j]


@helper
def _missed(trials: Array, horizons: Array, ahead: float, unit: float) -> float:
    """The mean squared error of the trials, interpolated to so many steps `ahead`."""
    nearer, miss = 0.0, 0.0
    for j in range(len(horizons)):
        error = math.sqrt(2 / max(trials[TRIED, j], 1.0))  # The relative one of a mean square.
        farther = max(miss, (trials[MISS, j] - SURE * unit * error) * (1 + error))
        if ahead <= horizons[j]:
            return miss + (farther - miss) * (ahead - nearer) / (horizons[j] - nearer)
        nearer, miss = 1.0 * horizons[j], farther
    return miss


_ROWS = floats(2, readonly=True)


@kernel(
    *(
        floats(3, readonly=True),
        _ROWS,
        integers(1),
        floats(3, readonly=True),
        types.int64,
        types.boolean,
        types.int64,
    ),
    *(_ROWS, _ROWS, _ROWS, _ROWS, _ROWS, floats(3), floats(2), floats(3), floats(3)),
)
def predict(
    dynamics: Array,
    kinds: Array,
    horizons: Array,
    reaches: Array,
    settled: int,
    seasonal: bool,
    measured: int,
    values: Array,
    noises: Array,
    units: Array,
    heights: Array,
    steps: Array,
    memories: Array,
    scalars: Array,
    trials: Array,
    predictions: Array,
) -> None:
    """Predict each value from those before it. Updates `memories`, `scalars` and `trials`.

    `reaches` has the share of each state that is in a forecast, for each of the `horizons`.
    Trials begin after `settled` steps.
    """
    decays, shocks, initial = dynamics[0], dynamics[1], dynamics[2]
    prior, jumps = kinds[0], kinds[1]
    states, count = decays.shape
    cross, moments = np.empty((states, count)), np.empty(memories.shape[1])
    means, variances = np.empty(count), np.empty(count)
    drives, shows = np.empty(states), np.empty(states)
    for i in range(states):
        drives[i], shows[i] = i == SLOPE, i in (LEVEL, TRANSIENT)
    for row in range(len(values)):
        memory, own, age = memories[row], scalars[row], measured
        for t in range(values.shape[1]):
            value, noise, unit = values[row, t], noises[row, t], units[row, t]
            if seasonal:
                shows[OWN_STATES] = heights[row, t]
            if states > OWN_STATES + seasonal:
                drives[-1] = steps[row, t]
            if age == 0:
                vague = 2 * LOST * (noise if noise < math.inf else unit)
                _restart(memory, prior, initial, 0.0, min(initial[LEVEL, 0], vague))
            else:
                _advance(memory, decays, shocks, drives, unit)
            _collapse(memory, cross, moments)
            switch = SWITCH_LATE + SWITCH_EARLY / (age + 10) if noise < math.inf else 0.0
            _interact(memory, cross, moments, prior, switch, means)
            _project(memory, shows, cross, means, variances)
            mean = variance = faults = 0.0
            for k in each(count):
                mean = add_up(mean, memory[WEIGHT, k] * means[k])
            for k in each(count):
                spread = variances[k] + (means[k] - mean) ** 2
                variance = add_up(variance, memory[WEIGHT, k] * spread)
                faults = add_up(
                    faults, where((variances[k] >= 0) & (memory[WEIGHT, k] > 0), 0.0, 1.0)
                )
            if noise == math.inf:
                # Far ahead, wild candidates that are far too unlikely to matter to a 95% band would
                # swamp the variance. So a forecast averages the deviations.
                deviation = 0.0
                for k in each(count):
                    spread = max(variances[k], 0.0) + (means[k] - mean) ** 2
                    deviation = add_up(deviation, memory[WEIGHT, k] * math.sqrt(spread))
                own[UNSEEN] += 1
                white = max(moments[VOLATILITY] - 1, 0.0) * unit
                variance = max(
                    deviation**2, _missed(trials[row], horizons, own[UNSEEN], unit) - white
                )
            if noise < math.inf and not (
                faults == 0 and variance + (value - mean) ** 2 < LOST * noise
            ):
                _restart(memory, prior, initial, value, 1e-6 * LOST * noise)
                _project(memory, shows, cross, means, variances)
                mean, variance, moments[VOLATILITY] = value, LOST * noise, 1.0
            predictions[0, row, t], predictions[1, row, t] = mean, variance
            predictions[2, row, t] = max(moments[VOLATILITY] - 1, 0.0) * unit
            if noise < math.inf:
                surprise = (value - mean) ** 2 / (variance + noise + predictions[2, row, t])
                own[CALMNESS] += CALM_RATE * (1 - min(surprise, 3.0) - own[CALMNESS])
                if 1 - own[CALMNESS] < CALM:
                    for k in each(count):
                        memory[VOLATILITY, k] = max(CALM_DECAY * memory[VOLATILITY, k], 1.0)
                for k in each(count):
                    means[k] = value - means[k]
                    variances[k] += noise + max(memory[VOLATILITY, k] - 1, 0.0) * unit
                _correct(memory, cross, means, variances, jumps, min(unit / noise, 1.0))
                age += 1
                swell = moments[MEAN + OWN_STATES] * heights[row, t] if seasonal else 0.0
                if own[UNSEEN] > 0:  # The trials under way have lost count of their steps.
                    own[UNSEEN] = 0.0
                    for j in range(len(horizons)):
                        trials[row, DUE, j] = 0.0
                if age >= settled:
                    _try(trials[row], horizons, reaches, memory, age, value - swell, noise, unit)
