"""Eight doubles side by side, as a type for Numba, which will not vectorise the prefilters itself.

Each operation is the IEEE one in each lane, on any processor. Places are positions in the
flattened, C-ordered array, and are not checked. In a kernel that runs as Python, the lanes are a
NumPy array; the end of this file has the same operations for that.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, overload, register_model

from . import LANES
from .arithmetic import fused_multiply_add

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanes(a, b), lambda _, builder, __, values: getattr(builder, instruction)(*values)

    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def zeros(typing: Any) -> Any:
    return _lanes(), lambda *_: _VECTOR(None)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c`` with one rounding."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = get_or_insert_function(builder.module, kind, f"llvm.fma.v{LANES}f64")
        return builder.call(function, values)

    return _lanes(a, b, c), build


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Lane k is at ``place + stride * k``. Spare lanes repeat the last of the `count` in use."""
    array, place, stride, count = values[:4]
    data = context.make_array(signature.args[0])(context, builder, array).data
    addresses = [builder.gep(data, [place])]
    for lane in range(1, LANES):
        used = builder.icmp_signed("<", count.type(lane), count)
        addresses.append(builder.gep(addresses[-1], [builder.select(used, stride, stride.type(0))]))
    return addresses


@intrinsic
def gather(typing: Any, array: Any, place: Any, stride: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _VECTOR(None)
        for lane, address in enumerate(_addresses(context, builder, signature, values)):
            vector = builder.insert_element(vector, builder.load(address), ir.IntType(32)(lane))
        return vector

    return _lanes(array, types.intp, types.intp, types.intp), build


@intrinsic
def scatter(typing: Any, array: Any, place: Any, stride: Any, count: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for lane, address in enumerate(_addresses(context, builder, signature, values)):
            builder.store(builder.extract_element(values[4], ir.IntType(32)(lane)), address)

    return types.none(array, types.intp, types.intp, types.intp, vector), build


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    address = builder.gep(data, [builder.mul(values[1], values[1].type(LANES))])
    return builder.bitcast(address, _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """One row of a (rows, LANES) array."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=8)

    return _lanes(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, row: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, signature, values), align=8)

    return types.none(array, types.intp, vector), build


def _places(place: int, stride: int, count: int) -> list[int]:
    return [place + stride * min(lane, count - 1) for lane in range(LANES)]


def _fma_of_arrays(a: Any, b: Any, c: Any) -> Any:
    return np.array([*map(fused_multiply_add, a.tolist(), b.tolist(), c.tolist())])


zeros.uncompiled = lambda: np.zeros(LANES)
fma.uncompiled = _fma_of_arrays
gather.uncompiled = lambda array, *at: array.take(_places(*at))
scatter.uncompiled = lambda array, *at: array.put(_places(*at[:3]), at[3])
load.uncompiled = lambda array, row: array.reshape(-1, LANES)[row].copy()
store.uncompiled = lambda array, row, vector: np.copyto(array.reshape(-1, LANES)[row], vector)
