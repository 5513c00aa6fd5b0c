"""Proved bounds on the size of each entry of an impulse response."""

import math
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat

from ..balls import above, enclose, midpoints, precision
from ..checks import Array
from ..systems import Matrices
from .fir import FirResponse, is_shift_register
from .response import ImpulseResponse

_TOLERANCE = 1e-7  # More taps are listed until the bound on the rest is this small beside them.
_MOST_ENTRIES = 2**24  # Of the taps that are listed. Slower filters get a looser bound.
_MOST_EXACT = 2**18  # Entries that are worth multiplying in balls when floats cancel too much.
_TINY = 2.0**-900  # Covers underflow.
_PRECISIONS = (256, 1024, 4096)


class TapSizes(NamedTuple):
    """The impulse response is the sum of two parts.

    No entry of the first is larger than that of `listed`, which is (time, outputs, inputs). For
    each input, the sizes of all entries of the second add up to at most `rest`. Both hold to within
    the rounding of a short sum of non-negative floats, which the caller's margin has to cover.
    """

    listed: Array
    rest: Array


def tap_sizes(system: Matrices, directions: Array, horizon: int | None) -> TapSizes | None:
    """For the input ``directions @ v``, over `horizon` steps or for ever; None if unbounded."""
    with np.errstate(all="ignore"):
        if is_shift_register(system.A):
            register = FirResponse(system, directions, horizon)
            rest = np.full(directions.shape[1], 2 * register.error)
            found = TapSizes(np.abs(register.taps), rest)
        elif (response := ImpulseResponse(system, directions, horizon)).bounded:
            # Without a horizon the system is stable, and any count of steps above those that the
            # response has summed makes it bound the whole of its tail.
            reach = response.output_reach(horizon or 2**80) * math.sqrt(len(system.D))
            for bits in _PRECISIONS:
                with precision(bits + 2 * len(system.A)):
                    found, blurred = _until_negligible(system, directions, horizon, reach)
                if not blurred:
                    break
        else:
            return None
    return found if all(np.isfinite(part).all() for part in found) else None


def _until_negligible(
    system: Matrices, directions: Array, horizon: int | None, reach: Array
) -> tuple[TapSizes, bool]:
    """The bounds, and whether more precision might tighten them.

    Tap ``1 + i + length * j`` is ``(C A^i) (A^(length j) B)``, for i and j below `length`. So
    `length` squared taps need only twice `length` products in balls.
    """
    A, C = enclose(system.A), enclose(system.C)
    B, D = (enclose(matrix) * enclose(directions) for matrix in (system.B, system.D))
    wanted = math.inf if horizon is None else horizon - 1
    length, views, stride = 1, [C], A
    while True:
        starts = [B]
        for _ in range(length):
            starts.append(stride * starts[-1])
        count = min(length * length, wanted)
        listed = np.concatenate([_sizes(D)[None], _products(views, starts[:-1], int(count))])
        total = listed.sum(axis=(0, 1)).max()
        # The later taps are the free response from the state that the listed ones end in.
        rest = reach @ _sizes(starts[-1]) if count < wanted else np.zeros(B.ncols())
        is_full = 4 * length**2 * C.nrows() * B.ncols() > _MOST_ENTRIES
        if is_full or not rest.max() > _TOLERANCE * total:
            blur = max(map(_radius, (views[-1], starts[-1])))
            return TapSizes(listed, rest + _TINY), not blur < 2.0**-80 * total < math.inf
        views += [view * stride for view in views]
        length, stride = 2 * length, stride * stride


def _products(views: list[arb_mat], starts: list[arb_mat], count: int) -> Array:
    """Bounds on the sizes of the first `count` of the taps ``view @ start``."""
    length, states, inputs = len(views), starts[0].nrows(), starts[0].ncols()
    left = arb_mat([row for view in views for row in view.tolist()])
    right = arb_mat([row for start in starts for row in start.transpose().tolist()]).transpose()

    def in_order(sizes: Array) -> Array:
        taps = sizes.reshape(length, -1, length, inputs).transpose(2, 0, 1, 3)
        return taps.reshape(length * length, -1, inputs)[:count]

    # A product of floats errs by at most (states + 2) 2^-52 times the product of the sizes.
    near_left, near_right = midpoints(left), midpoints(right)
    off_left, off_right = _sizes(left - enclose(near_left)), _sizes(right - enclose(near_right))
    off_right += (states + 2) * 2.0**-52 * np.abs(near_right)
    near = in_order(np.abs(near_left @ near_right))
    error = in_order((np.abs(near_left) + off_left) @ off_right + off_left @ np.abs(near_right))
    is_sharp = error.sum(axis=(0, 1)).max() <= _TOLERANCE * near.sum(axis=(0, 1)).max()
    if not is_sharp and left.nrows() * right.ncols() <= _MOST_EXACT:
        return in_order(_sizes(left * right))
    return near + error


def _sizes(matrix: arb_mat) -> Array:
    """Floats that are at least the size of each entry."""
    sizes = np.array([float(entry.abs_upper()) for entry in matrix.entries()])
    return np.nextafter(sizes, np.inf).reshape(matrix.nrows(), matrix.ncols())


def _radius(matrix: arb_mat) -> float:
    return above(sum((entry.rad() for entry in matrix.entries()), arb(0)))
