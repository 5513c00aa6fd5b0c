"""Numba's compiler, set up once. Only kernels import this, and only when data arrives."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types


def floats(dimensions: int, readonly: bool = False) -> types.Array:
    return types.Array(types.float64, dimensions, "C", readonly=readonly)


def integers(dimensions: int) -> types.Array:
    return types.Array(types.int64, dimensions, "C", readonly=True)


def kernel(*arguments: types.Type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for exactly these types. Without fast-math, each operation rounds as IEEE says."""

    def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
        try:
            return numba.njit(arguments, cache=True, **options)(function)
        except (RuntimeError, OSError):  # Nowhere to keep the cache.
            return numba.njit(arguments, **options)(function)

    return compile_function


inline = numba.njit(inline="always")
