"""Numba's compiler, set up once. Only kernels import this, and only when data arrives."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

from .cache import attach_cache

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "dpcontrol cannot release with NUMBA_DISABLE_JIT=1: its exact arithmetic uses vector "
        "instructions that exist only in compiled code; unset NUMBA_DISABLE_JIT"
    )


def floats(dimensions: int, readonly: bool = False) -> types.Array:
    return types.Array(types.float64, dimensions, "C", readonly=readonly)


def integers(dimensions: int) -> types.Array:
    return types.Array(types.int64, dimensions, "C", readonly=True)


def kernel(*arguments: types.Type) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile for exactly these types. Without fast-math, each operation rounds as IEEE says."""

    def compile_function(function: Callable[..., Any]) -> Callable[..., Any]:
        dispatcher = numba.njit(nogil=True, error_model="numpy")(function)
        attach_cache(dispatcher)
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
        return dispatcher

    return compile_function


inline = numba.njit(inline="always")
