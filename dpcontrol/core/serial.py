"""The one way in which a state becomes JSON values, and comes back bit for bit.

A state is a named tuple of arrays, numbers and text. Its fields may also be further named tuples,
lists or tuples of one type, or None. The annotations say what to rebuild, so a file cannot name a
class of its own choice.
"""

import base64
import functools
import math
import types
import typing
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def encode(state: Any) -> Any:
    """`state` as JSON values."""
    if isinstance(state, np.ndarray):
        data = base64.b64encode(state.tobytes()).decode()
        return {"dtype": state.dtype.str, "shape": list(state.shape), "base64": data}
    if hasattr(state, "_fields"):
        return dict(zip(state._fields, map(encode, state), strict=True))
    if isinstance(state, list | tuple):
        return list(map(encode, state))
    if isinstance(state, np.generic):
        state = state.item()
    if isinstance(state, float) and not math.isfinite(state):
        return repr(state)
    if state is None or isinstance(state, str | int | float):
        return state
    raise TypeError(f"a state cannot hold a {type(state).__name__}")


def decode(kind: type[T], saved: Any) -> T:
    """The state of type `kind` that `encode` turned into `saved`."""
    return _decoded(kind, saved)


def _decoded(hint: Any, saved: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        (only,) = (each for each in arguments if each is not types.NoneType)
        return None if saved is None else _decoded(only, saved)
    if hasattr(hint, "_fields"):
        # A field that was added later keeps its default.
        fields = _field_types(hint).items()
        return hint(**{name: _decoded(own, saved[name]) for name, own in fields if name in saved})
    if origin in (list, tuple):
        return origin(_decoded(arguments[0], each) for each in saved)
    if hint in (int, float, bool, str):
        return hint(saved)
    if hint in (None, types.NoneType):
        return None
    return _array(saved)


@functools.cache
def _field_types(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def _array(saved: dict[str, Any]) -> Any:
    dtype = np.dtype(saved["dtype"])
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds an array of {dtype}, which no state has")
    flat = np.frombuffer(base64.b64decode(saved["base64"], validate=True), dtype)
    return flat.astype(dtype.newbyteorder("=")).reshape([int(size) for size in saved["shape"]])
