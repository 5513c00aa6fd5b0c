"""Argument checks. Each test is written so that NaN fails it."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # Of doubles; NumPy's annotations lose the type in most operations.


def real(name: str, value: Any) -> float:
    """Return `value` as a float, which may be infinite or NaN."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {type(value).__name__}")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for double precision") from None


def positive(name: str, value: Any) -> float:
    """Return `value` as a positive, finite float."""
    number = real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {number}")
    return number


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`; 1e6 counts as whole."""
    number = real(name, value)
    if not (number >= least and number.is_integer()):
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value}")
    return int(value)


def finite_range(name: str, value: Any, advice: str) -> tuple[float, float]:
    """Return `value` as (low, high), a positive and finite distance apart."""
    try:
        low, high = (real(name, end) for end in value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < high - low < math.inf:
        raise ValueError(
            f"{name} must be two finite numbers (low, high) with low < high, got {value!r}; "
            f"{advice}"
        )
    return low, high


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, so that "no" is not taken for True."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def real_array(name: str, value: Any) -> Array:
    """Return `value` as a read-only float array, which may hold infinities or NaN."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {array.dtype.name}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in")
    return frozen(array)


def finite_array(name: str, value: Any) -> Array:
    """Return `value` as a read-only, finite float array."""
    array = real_array(name, value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def frozen(array: NDArray[Any]) -> Array:
    """Copy into immutable bytes, which no flag can make writable again."""
    return np.frombuffer(np.asarray(array, dtype=float).tobytes()).reshape(array.shape)


def unrounded(value: Any) -> NDArray[Any]:
    """`value` as an array; of objects if NumPy may have rounded large integers beside floats."""
    array = np.asarray(value)
    mixed = isinstance(value, list | tuple) and array.dtype == float
    return np.asarray(value, dtype=object) if mixed and (np.abs(array) >= 2.0**53).any() else array


def is_exact(original: NDArray[Any], converted: Array) -> bool:
    """Whether conversion to doubles kept every value. Rounding could widen a deviation."""
    if original.dtype.kind in "iu":
        return original.itemsize < 8 or bool(np.abs(converted).max(initial=0) < 2.0**53)
    if original.dtype.kind == "O":
        return bool((original == converted.astype(object)).all())
    return original.itemsize <= 8 or np.array_equal(original, converted, equal_nan=True)
