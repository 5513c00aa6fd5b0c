"""What the stages of the learner hand to each other. Each array is (rows, time), in C order."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.compiler import kernels
from .timeline import Timeline


class Observations(NamedTuple):
    """Series in white noise of known variance."""

    values: Array
    noise: Array  # The variance at each step; infinite where there is no observation.
    unit: Array  # The usual variance of late, against which the signal's size is measured.

    @property
    def trust(self) -> Array:
        """1 for a value that is about as precise as usual, and less for a far noisier one."""
        return np.minimum(2 * self.unit / self.noise, 1.0)

    def reversed(self) -> "Observations":
        return Observations(*map(backward, self))

    def less(self, known: Array) -> "Observations":
        return Observations(self.values - known, self.noise, self.unit)


class Expectation(NamedTuple):
    """What is known of each true value without its own observation."""

    mean: Array
    variance: Array  # Of the part that the models describe.
    white: Array  # The variance of the rest.

    def reversed(self) -> "Expectation":
        return Expectation(*map(backward, self))


class Denoised(NamedTuple):
    """What is known of each true value, and what was expected of it before it was observed."""

    correction: Array  # To be taken from the observation. This form keeps a huge value's digits.
    variance: Array
    surprise: Array  # The observation less the value that was expected.
    doubt: Array  # The variance of the true value about the expected one.


def compiled() -> ModuleType:
    return kernels("estimation.learned")


def backward(array: Array) -> Array:
    return np.ascontiguousarray(array[:, ::-1])


def running_mean(values: Array, rates: Array, latest: Array) -> Array:
    """Move `latest` towards each value in turn by its rate, and return where it was each time."""
    means = np.empty(values.shape)
    compiled().running_mean(values, rates + np.zeros(values.shape), latest, means)
    return means


def delayed(values: Array, latest: Array) -> Array:
    """The value before each, beginning with `latest`, which is updated."""
    before = np.concatenate([latest[:, None], values[:, :-1]], axis=1)
    latest[:] = values[:, -1]
    return before


def joined(ahead: Array, back: Array, timeline: Timeline, most: float) -> Array:
    """The mean of a forward and a backward estimate, by the steps behind each, up to `most`."""
    before = np.minimum(timeline.measured - ~timeline.lost, most) + 1e-9
    after = np.minimum(timeline.measured[-1] - timeline.measured, most) + 1e-9
    return (before * ahead + after * back[:, ::-1]) / (before + after)
