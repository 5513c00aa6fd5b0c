"""The compiled loop of the guard: a hidden Markov chain over the size of the prediction's error."""

import math

import numba
import numpy as np
from numba import types

from ....core.checks import Array
from ....core.compiler.jit import floats, kernel

# The chance per step that the error moves to the next size, in a steady and in a restless series.
STEADY, RESTLESS = 3e-4, 0.04
LEAP = 0.03  # The chance of a move to any size, relative to that of a move to the next.
CHANGE = 3e-4  # The chance per step that a steady series turns restless, or back.
SPIKE_RATE = 0.004  # How fast the frequency of lone spikes is learned, and forgotten.
RARE = 3e-5  # The least frequency of spikes of each size. More costs accuracy on calm series.
# Steps that are so many times noisier than usual, as a mean's are when few are present, have a
# chain of their own: the models learn little from them, and quiet roads are not like busy ones.
# Their sizes are in units of their own noise, up to a variance that suits a mean between -1 and 1.
QUIET, QUIET_UNIT = 3.0, 0.05

helper = numba.njit(error_model="numpy")


@helper
def _gaussian(error: float, prior: float, noise: float) -> tuple[float, float, float]:
    """The density of `error`, a sum of two normals, and the mean and variance of the second."""
    total = prior + noise
    density = math.exp(-0.5 * error * error / total) / math.sqrt(2 * math.pi * total)
    return density, error * noise / total, prior * noise / total


@helper
def _tail(x: float) -> tuple[float, float, float]:
    """For a standard normal beyond x: log Mills' ratio, and the moments of the overshoot."""
    if x > 25:
        first = 1 / (x + 2 / (x + 3 / x))
        return -math.log(x + first), first, 2 * first / (x + 3 / x)
    log_ratio = math.log(math.sqrt(math.pi / 2) * math.erfc(x / math.sqrt(2))) + x * x / 2
    first = math.exp(-log_ratio) - x
    return log_ratio, first, 1 - x * first


@helper
def _laplace(error: float, prior: float, noise: float) -> tuple[float, float, float]:
    """As `_gaussian`, when the noise is Laplace. It is then a mix of two truncated normals."""
    width, spread = math.sqrt(noise / 2), math.sqrt(prior + 1e-6 * noise)
    if abs(error) > 300 * width + 30 * spread:
        return 0.0, 0.0, noise
    up, up_mean, up_square = _tail(spread / width - error / spread)
    down, down_mean, down_square = _tail(spread / width + error / spread)
    share = 1 / (1 + math.exp(down - up))
    both = max(up, down) + math.log1p(math.exp(-abs(up - down)))
    density = math.exp(both - 0.5 * (error / spread) ** 2) / (2 * width * math.sqrt(2 * math.pi))
    mean = share * up_mean - (1 - share) * down_mean
    square = share * up_square + (1 - share) * down_square
    return density, spread * mean, spread**2 * max(square - mean**2, 0.0)


@helper
def _move(memory: Array, scratch: Array) -> None:
    """One step of the chain. Rows 0 and 1 of `memory` are the steady and the restless case."""
    sizes = memory.shape[1]
    for i in range(sizes):
        flow = CHANGE * (memory[1, i] - memory[0, i])
        memory[0, i] += flow
        memory[1, i] -= flow
    for pace in range(2):
        rate, mean = RESTLESS if pace else STEADY, 0.0
        for i in range(sizes):
            scratch[i] = memory[pace, i]
            mean += scratch[i] / sizes
        for i in range(sizes):
            beside = scratch[max(i - 1, 0)] + scratch[min(i + 1, sizes - 1)]
            memory[pace, i] += rate * (beside - 2 * scratch[i] + LEAP * (mean - scratch[i]))


_ROWS = floats(2, readonly=True)


@kernel(floats(1, readonly=True), types.boolean, *[_ROWS] * 5, floats(4), floats(3))
def weigh(
    sizes: Array,
    heavy_tails: bool,
    errors: Array,
    variances: Array,
    whites: Array,
    noises: Array,
    units: Array,
    memories: Array,
    results: Array,
) -> None:
    """Split each of `errors` into noise and the prediction's own error. Updates `memories`.

    `results` gets the mean and variance of the noise, the variance that the prediction's own error
    was expected to have, and the density of the whole error.
    """
    count = len(sizes) + 1
    density, mean, variance = np.empty(count), np.empty(count), np.empty(count)
    chance, spiked = np.empty(count), np.empty(count)
    roots = np.empty(count)
    for i in range(count):
        roots[i] = math.sqrt(sizes[min(i, count - 2)])
    for row in range(len(errors)):
        for t in range(errors.shape[1]):
            error, noise, unit = errors[row, t], noises[row, t], units[row, t]
            is_quiet = QUIET * unit < noise < math.inf
            memory = memories[row, int(is_quiet)]
            spikes, unit = memory[2], min(noise, QUIET_UNIT) if is_quiet else unit
            usual = 0.0  # The deviation by which predictions have lately missed.
            for i in range(count):
                usual += (memory[0, i] + memory[1, i]) * roots[i]
            doubt = variances[row, t] + max(whites[row, t], usual * usual * unit)
            results[2, row, t] = doubt
            if noise == math.inf:
                results[0, row, t], results[1, row, t], results[3, row, t] = error, doubt, 1.0
                continue
            for i in range(count - 1):
                prior = variances[row, t] + sizes[i] * unit
                if heavy_tails:
                    density[i], mean[i], variance[i] = _laplace(error, prior, noise)
                else:
                    density[i], mean[i], variance[i] = _gaussian(error, prior, noise)
            # The last size is a Cauchy law so wide that the prediction is of no use.
            wide = 4 * math.sqrt(prior + noise)
            density[-1] = wide / (math.pi * (wide * wide + error * error))
            mean[-1], variance[-1] = 0.0, noise

            # The error has the chain's size, unless a spike of a larger size strikes.
            _move(memory, chance)
            below = 0.0
            for i in range(count):
                spiked[i] = below * (spikes[i] + RARE) * density[i]
                below += memory[0, i] + memory[1, i]
            above = above_density = total = 0.0
            for i in range(count - 1, -1, -1):
                calm = max(1 - above, 0.1) * density[i]
                chance[i] = (memory[0, i] + memory[1, i]) * calm + spiked[i]
                total += chance[i]
                memory[0, i] *= calm + above_density
                memory[1, i] *= calm + above_density
                above += spikes[i] + RARE
                above_density += (spikes[i] + RARE) * density[i]
            first = second = 0.0
            for i in range(count):
                memory[0, i] /= total
                memory[1, i] /= total
                spikes[i] += SPIKE_RATE * (spiked[i] / total - spikes[i])
                first += chance[i] / total * mean[i]
            for i in range(count):
                second += chance[i] / total * (variance[i] + (mean[i] - first) ** 2)
            results[0, row, t], results[1, row, t], results[3, row, t] = first, second, total
