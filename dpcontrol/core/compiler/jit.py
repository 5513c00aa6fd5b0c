"""What kernels are written with. Only kernels import this, and only when data arrives.

A kernel's two forms give the same bits if it keeps to loops, ``+ - * /``, positive whole powers,
`abs`, `min`, `max` and functions of one number such as `np.log`. NumPy's sums and products
of arrays add in another order than Numba's, so write those as loops.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba import types

from . import arithmetic
from .choice import Kernel


def floats(dimensions: int, readonly: bool = False) -> types.Array:
    return types.Array(types.float64, dimensions, "C", readonly=readonly)


def integers(dimensions: int) -> types.Array:
    return types.Array(types.int64, dimensions, "C", readonly=True)


def kernel(
    *arguments: types.Type, microseconds: Callable[..., float] | None = None
) -> Callable[[Any], Callable[..., Any]]:
    """Make a function a kernel for exactly these types. Its helpers must be defined above it.

    A kernel that sees readings must give `microseconds`: a function of the same arguments that
    says, from their sizes alone, roughly how long the kernel takes as Python.
    """
    return lambda function: Kernel(function, arguments, microseconds)


inline = numba.njit(inline="always")

# ``for k in each(n)`` is a `range` whose passes do not depend on one another. As Python it makes a
# single pass, in which k is a slice. So in such a loop:
# - use k only as a whole index, as in ``x[row, k]``;
# - choose with `where`, `min` and `max`, and sum over k with `add_up`;
# - remember that ``value = x[k]`` is then a view, which changes when ``x[k]`` does.
each = range


@inline
def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return chosen if condition else otherwise


@inline
def add_up(total: Any, term: Any) -> Any:
    """Use as ``total = add_up(total, x[k])``."""
    return total + term


where.uncompiled = arithmetic.where
add_up.uncompiled = arithmetic.add_up
