"""A kernel's source, run as Python with the arithmetic of compiled code."""

import ast
import copy
import itertools
import math
import threading
import time
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

from . import arithmetic
from .source import KernelSource, named_globals, python_function

_SHORTEST_SLICE = 6  # NumPy takes about as long for one operation as Python does for so many.
_LOOPS_BETWEEN_CLOCKS = 128

_running = threading.local()
_loops = itertools.count()


class OutOfTimeError(Exception):
    """An uncompiled kernel has used up the time that it was given."""


class Interpreted:
    """The uncompiled form of a kernel."""

    def __init__(
        self, function: FunctionType, source: KernelSource, signature: Sequence[Any]
    ) -> None:
        self._function = _translate(function, source, {})
        self._conversions = [_conversion(kind) for kind in signature]

    def __call__(self, *arguments: Any, seconds: float = math.inf) -> Any:
        """Raises `OutOfTimeError` after so many `seconds`, with the arrays partly written."""
        values = [
            convert(argument)
            for convert, argument in zip(self._conversions, arguments, strict=True)
        ]
        _running.deadline = time.thread_time() + seconds
        with np.errstate(all="ignore"):  # A warning could depend on a reading.
            return _as_python(self._function(*values))


def _conversion(kind: Any) -> Callable[[Any], Any]:
    """Refuses what the compiled form refuses, so that a fault shows on small jobs too."""
    if not isinstance(kind, types.Array):
        casts = {types.int64: int, types.float64: float, types.boolean: bool}
        return casts.get(kind, lambda value: value)
    dtype = as_dtype(kind.dtype)

    def checked(array: Any) -> Any:
        if not (
            isinstance(array, np.ndarray)
            and (array.dtype, array.ndim) == (dtype, kind.ndim)
            and (kind.layout == "A" or array.flags[kind.layout])
            and (array.flags.writeable or not kind.mutable)
        ):
            raise TypeError(f"a kernel was given something other than its {kind}")
        return np.asarray(array)

    return checked


def _as_python(result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(map(_as_python, result))
    return result.item() if isinstance(result, np.generic) else result


def _timed_range(*limits: int) -> range:
    if next(_loops) % _LOOPS_BETWEEN_CLOCKS == 0 and time.thread_time() > _running.deadline:
        raise OutOfTimeError
    return range(*limits)


def _each(*limits: int) -> Sequence[int | slice]:
    indices = _timed_range(*limits)
    if len(indices) < _SHORTEST_SLICE:
        return indices
    return [slice(indices.start, indices.stop, indices.step)]


_BUILT_IN = {
    "range": _timed_range,
    "each": _each,
    "min": arithmetic.minimum,
    "max": arithmetic.maximum,
    "_divisor_": arithmetic.divisor,
    "_power_": arithmetic.power,
}


def _translate(function: FunctionType, source: KernelSource, done: dict[FunctionType, Any]) -> Any:
    """A copy of `function` that calls such copies of its helpers. `done` has those made so far."""
    if function not in done:
        tree = source.definition(function)
        tree.decorator_list, tree.returns = [], None
        for argument in tree.args.args:
            argument.annotation = None
        module = ast.fix_missing_locations(ast.Module([_Operators().visit(tree)], []))
        names = dict(function.__globals__)
        exec(compile(module, function.__code__.co_filename, "exec"), names)
        done[function] = names[tree.name]
        for name, value in named_globals(function):
            if hasattr(value, "uncompiled"):
                names[name] = value.uncompiled
            elif helper := python_function(value):
                names[name] = _translate(helper, source, done)
            else:
                names[name] = arithmetic.replacement(value)
        names |= _BUILT_IN
    return done[function]


class _Operators(ast.NodeTransformer):
    """Writes ``a / b`` as ``a / divisor(b)``, and ``a ** b`` as ``power(a, b)``."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):
            return _call("_power_", node.left, node.right)
        if isinstance(node.op, ast.Div):
            node.right = _call("_divisor_", node.right)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):
            base = copy.copy(node.target)
            base.ctx = ast.Load()
            power = _call("_power_", base, node.value)
            return ast.copy_location(ast.Assign([node.target], power), node)
        if isinstance(node.op, ast.Div):
            node.value = _call("_divisor_", node.value)
        return node


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.copy_location(ast.Call(ast.Name(name, ast.Load()), [*arguments], []), arguments[0])
