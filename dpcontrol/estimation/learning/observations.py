"""Noisy series, as every stage of the learner takes them."""

from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.compiler import kernels


class Observations(NamedTuple):
    """Series in white noise of known variance. Each array is (rows, time), in C order."""

    values: Array
    noise: Array  # The variance at each step; infinite where there is no observation.
    unit: Array  # The usual variance of late, against which the signal's size is measured.

    def reversed(self) -> "Observations":
        return Observations(*(np.ascontiguousarray(array[:, ::-1]) for array in self))

    def take(self, rows: slice) -> "Observations":
        return Observations(*(array[rows] for array in self))

    def less(self, known: Array) -> "Observations":
        return self._replace(values=self.values - known)

    def unseen(self, steps: int) -> "Observations":
        """The next steps, of which nothing is known."""
        zeros = np.zeros((len(self.values), steps))
        return Observations(zeros, zeros + np.inf, zeros + self.unit[:, -1:])


def running_mean(values: Array, rates: Array, latest: Array) -> Array:
    """Move `latest` towards each value in turn by its rate, and return where it was each time."""
    means = np.empty(values.shape)
    rates = np.ascontiguousarray(np.broadcast_to(rates, values.shape))
    kernels("estimation.learning").running_mean(values, rates, latest, means)
    return means
