"""What the stages of the learner hand to each other. Each array is (rows, time), in C order."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.compiler import kernels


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

    def between(self, begin: int, end: int) -> "Observations":
        return Observations(*(np.ascontiguousarray(array[:, begin:end]) for array in self))

    def less(self, known: Array) -> "Observations":
        return Observations(self.values - known, self.noise, self.unit)

    def unseen(self, steps: int) -> "Observations":
        """The next steps, of which nothing is known."""
        zeros = np.zeros((len(self.values), steps))
        return Observations(zeros, zeros + np.inf, zeros + self.unit[:, -1:])


class Prediction(NamedTuple):
    """What is known of each true value without its own observation."""

    mean: Array
    variance: Array  # Of the part that the models describe.
    white: Array  # The variance of the rest.

    def reversed(self) -> "Prediction":
        return Prediction(*map(backward, self))


def compiled() -> ModuleType:
    return kernels("estimation.learning")


def backward(array: Array) -> Array:
    return np.ascontiguousarray(array[:, ::-1])


def running_mean(values: Array, rates: Array, latest: Array) -> Array:
    """Move `latest` towards each value in turn by its rate, and return where it was each time."""
    means = np.empty(values.shape)
    compiled().running_mean(values, rates + np.zeros(values.shape), latest, means)
    return means


def averaging(first: int, steps: int, slowest: float) -> Array:
    """The rates of a plain mean from step 0 on, which then forgets at the `slowest` rate."""
    return np.maximum(1 / np.arange(first + 1, first + steps + 1), slowest)


def delayed(values: Array, latest: Array) -> Array:
    """The value before each, beginning with `latest`, which is updated."""
    before = np.concatenate([latest[:, None], values[:, :-1]], axis=1)
    latest[:] = values[:, -1]
    return before


def joined(ahead: Array, back: Array, evidence: Array) -> Array:
    """The mean of a forward and a backward estimate, by the `evidence` that lies before a step."""
    return (evidence * ahead + backward(evidence * back)) / np.maximum(evidence + evidence[::-1], 1)
