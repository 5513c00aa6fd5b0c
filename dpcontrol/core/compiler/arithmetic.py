"""Numba's arithmetic, for kernels that run as Python.

Python raises on a division by zero or an overflow, where compiled code gives an infinity or NaN.
NumPy's logarithm and the like differ from the C library's in the last bit, and so does ``x ** 2``
from ``x * x``. The functions here give what compiled code gives, for numbers and for arrays.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np


def divisor(value: Any) -> Any:
    return np.float64(value) if type(value) in (float, int, bool) else value


def power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, int | np.integer):
        # The compiler replaces these two by a product and a root.
        if np.ndim(exponent) == 0 and exponent in (2, 0.5):
            return base * base if exponent == 2 else np.sqrt(base)
        return _pow(base, exponent)
    result, remaining = 1, abs(int(exponent))
    while remaining:
        if remaining & 1:
            result = result * base
        if remaining := remaining >> 1:
            base = base * base
    return 1.0 / divisor(result) if exponent < 0 else result


def minimum(least: Any, *others: Any) -> Any:
    for other in others:
        least = where(other < least, other, least)
    return least if others else min(least)


def maximum(most: Any, *others: Any) -> Any:
    for other in others:
        most = where(other > most, other, most)
    return most if others else max(most)


def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if type(condition) is np.ndarray:
        return np.where(condition, chosen, otherwise)
    return chosen if condition else otherwise


def add_up(total: Any, terms: Any) -> Any:
    if type(terms) is not np.ndarray:
        return total + terms
    # Unlike `sum`, this adds in order.
    return np.add.accumulate(np.concatenate(([total], terms)))[-1]


def fused_multiply_add(a: float, b: float, c: float) -> float:
    """``a * b + c`` with one rounding."""
    if not (math.isfinite(a) and math.isfinite(b)):
        return a * b + c
    if not math.isfinite(c):
        return c
    (a_top, a_bottom), (b_top, b_bottom) = a.as_integer_ratio(), b.as_integer_ratio()
    (c_top, c_bottom), bottom = c.as_integer_ratio(), a_bottom * b_bottom
    top = a_top * b_top * c_bottom + c_top * bottom
    if top == 0:  # The product is then exact, and floats give the zero its sign.
        return a * b + c
    try:
        return top / (bottom * c_bottom)  # Python rounds a quotient of integers correctly.
    except OverflowError:
        return math.inf if top > 0 else -math.inf


def _from_c_library(function: Callable[..., float], limit: np.ufunc) -> Callable[..., Any]:
    """A function of `math`, with NumPy's infinity or NaN where it would raise."""

    def of_numbers(*values: Any) -> Any:
        try:
            return function(*values)
        except (ValueError, OverflowError):
            return limit(*values)

    of_arrays = np.frompyfunc(of_numbers, limit.nin, 1)

    def of_either(*values: Any) -> Any:
        if np.ndarray in map(type, values):
            return of_arrays(*values).astype(float)
        return of_numbers(*values)

    return of_either


_pow = _from_c_library(math.pow, np.power)

# What stands in for each function or module that a kernel may name.
REPLACEMENTS: dict[Any, Any] = {
    math.sqrt: np.sqrt,
    math.hypot: np.hypot,
    math.isnan: np.isnan,
    math.isinf: np.isinf,
    math.isfinite: np.isfinite,
    math.erf: _from_c_library(math.erf, np.positive),  # These two never raise.
    math.erfc: _from_c_library(math.erfc, np.positive),
}
for _name in (
    *("exp", "expm1", "log", "log1p", "log2", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("asin", "acos", "atan", "atan2"),
):
    _pair = getattr(math, _name), getattr(np, _name)
    REPLACEMENTS |= dict.fromkeys(_pair, _from_c_library(*_pair))


def replacement(value: Any) -> Any:
    if value is math or value is np:
        return _MODULES[value]
    return REPLACEMENTS.get(value, value) if isinstance(value, type(abs) | np.ufunc) else value


_MODULES: dict[Any, Any] = {math: math, np: np}
_MODULES = {
    module: SimpleNamespace(**{name: replacement(value) for name, value in vars(module).items()})
    for module in _MODULES
}
