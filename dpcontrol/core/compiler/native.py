"""A kernel's compiled form: made by Numba, turned into bytes for the cache, and back."""

import functools
import pickle
from collections.abc import Sequence
from types import FunctionType
from typing import Any

import numba
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

# Without fast-math, each operation rounds as IEEE says.
dispatcher_for = numba.njit(nogil=True, error_model="numpy")


@functools.cache
def start_numba() -> None:
    """The fifth of a second that Numba needs before it can load anything."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()


def build(function: FunctionType, signature: Sequence[Any]) -> Any:
    dispatcher = dispatcher_for(function)
    dispatcher.compile(tuple(signature))
    dispatcher.disable_compile()
    return dispatcher


def to_bytes(dispatcher: Any) -> bytes | None:
    """None if the code holds addresses that mean nothing to another process."""
    [result] = dispatcher.overloads.values()
    return None if result.library.has_dynamic_globals else dumps(result._reduce())


def from_bytes(function: FunctionType, code: bytes) -> Any:
    start_numba()
    dispatcher = dispatcher_for(function)
    with global_compiler_lock:
        dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(code)))
    dispatcher.disable_compile()
    return dispatcher
