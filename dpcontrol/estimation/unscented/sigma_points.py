"""Passing a Gaussian through a function that can only be called.

The rule is that of central differences (Norgaard, Poulsen and Ravn, Automatica 36, 2000). The
function is called at the mean, and sqrt(3) deviations to either side of it along each direction.
Unlike the usual unscented weights, these never subtract a covariance, and the points stay as near
the mean however many states there are.

A covariance P is always kept as a factor F with ``P = F' F``, so each row of F is a direction.
The matrices are small, so this package multiplies by `dot`, which starts twice as fast as ``@``.
"""

import functools
import math
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from ...core.checks import Array

REACH = math.sqrt(3)  # It matches the fourth moment of a Gaussian.
TINY = 1e-150  # Added to a tolerance that may be zero. Its square is still a double.


class ModelFailure(ValueError):
    """The user's function raised an error, or gave no usable value."""


class WrongSize(ModelFailure):
    """The user's function gave too many values, too few, or no real numbers."""


class Linearised(NamedTuple):
    """A value as ``mean + (a, b) @ factor``, where a and b are unit white noise.

    The function's argument was ``its mean + a @ its factor``. So the first rows of `factor` are
    slopes, and the others stand for what a straight line misses.
    """

    mean: Array
    factor: Array


class UserFunction:
    """Calls ``function(t, x, u, params)`` for `size` values. `name` is its name in errors."""

    def __init__(self, name: str, function: Callable[..., Any], params: Any, size: int) -> None:
        self.name, self.size, self._row = name, size, np.dtype((float, (size,)))
        self._function, self._params = function, params
        self._gives_rows = False  # Whether its values are known to fit a row as they are.

    def at(self, time: float, states: Array, inputs: Iterable[Array]) -> Array:
        """The values for each pair of rows, as rows. The function may write to its arguments."""
        call = self._function if self._gives_rows else self._checked
        found = map(call, repeat(time), states, inputs, repeat(self._params))
        try:
            values = np.fromiter(found, self._row, len(states))
        except WrongSize:
            raise
        except Exception as error:
            raise ModelFailure(f"{self.name} raised {type(error).__name__}: {error}") from error
        if not math.isfinite(squared_length(values.ravel())):
            raise ModelFailure(f"{self.name} returned NaN or infinity")
        return values

    def _checked(self, *arguments: Any) -> Array:
        value = np.asarray(self._function(*arguments))
        if value.size != self.size or value.dtype.kind not in "biuf":
            raise WrongSize(
                f"{self.name} must return {self.size} real numbers, but gave {value.size} of type "
                f"{value.dtype.name}"
            )
        self._gives_rows = value.ndim < 2
        return value.ravel()


def squared_length(vector: Array) -> float:
    return vector.dot(vector)


@functools.cache
def offsets(directions: int) -> Array:
    """The sigma points of unit white noise: the mean, then those ahead, then those behind."""
    ahead = REACH * np.eye(directions)
    return np.vstack([np.zeros(directions), ahead, -ahead])


@functools.cache
def weights(directions: int) -> Array:
    """From the values' distances to the first, to the mean's shift and the rows of the factor."""
    points = offsets(directions).T
    bends = np.abs(points) / (2 * REACH**3)
    return np.vstack([bends.sum(axis=0), points / (2 * REACH**2), math.sqrt(2) * bends])


def linearised(values: Array) -> Linearised:
    """From a function's `values` at the `offsets`."""
    parts = weights(len(values) // 2).dot(values - values[0])
    return Linearised(values[0] + parts[0], parts[1:])


@functools.cache
def _upper(size: int) -> Array:
    return np.asfortranarray(np.triu(np.ones((size, size))))


def triangular(factor: Array) -> Array:
    """The square, upper triangular factor of the same covariance. `factor` must not be wide."""
    size = factor.shape[1]
    return dgeqrf(factor)[0][:size] * _upper(size)
