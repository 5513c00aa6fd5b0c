"""A proved bound on the gain from l1 to l1, to which Laplace noise is calibrated.

An input of l1 norm 1 is a mixture of unit impulses, so the gain is the largest, over the inputs, of
the sum of the sizes of all entries of the impulse response.
"""

import math

import numpy as np
from flint import arb, arb_mat

from ..balls import above, enclose, midpoints, precision, product_above
from ..checks import Array
from ..systems import Matrices, connected
from .fir import FirResponse, is_shift_register
from .response import Response

_TOLERANCE = 1e-7  # More taps are summed until the bound on the rest is this small beside them.
_MOST_ENTRIES = 2**24  # Of the taps that are summed. Slower filters get a looser bound.
_MOST_EXACT = 2**18  # Entries that are worth multiplying in balls when floats cancel too much.
_MARGIN = 1 + 2.0**-26  # Covers the rounding of a sum of up to 2^26 non-negative floats.
_TINY = 2.0**-900  # Covers underflow.
_PRECISIONS = (256, 1024, 4096)


def absolute_gain(prefilter: Matrices, directions: Array, horizon: int | None) -> float:
    """An upper bound on the l1 gain from ``v`` to the output, for the input ``directions @ v``.

    It is within about 1e-6 of the gain over `horizon` steps, or for ever, unless the response
    lasts for millions of steps. It is infinite if the gain is not proved to be finite.
    """
    system = connected(prefilter)
    if not len(system.A) and not ((system.D != 0) @ (directions != 0)).any():
        return 0.0
    with np.errstate(all="ignore"):
        if is_shift_register(system.A):
            return _Taps(system, directions, horizon).absolute_gain()
        response = Response(system, directions, horizon)
        if not response.bounded:
            return math.inf
        # Without a horizon the system is stable, and any count of steps above those that the
        # response has summed makes it bound the whole of its tail.
        reach = response.output_reach(horizon or 2**80) * math.sqrt(len(system.D))
        gain = math.inf
        for bits in _PRECISIONS:
            with precision(bits + 2 * len(system.A)):
                gain, blurred = _summed(system, directions, horizon, reach)
            if not blurred:
                break
    return gain if gain < math.inf else math.inf


class _Taps(FirResponse):
    def absolute_gain(self) -> float:
        sums = np.abs(self._taps).sum(axis=0).sum(axis=0)
        return self._bound(float(sums.max()))


def _summed(
    system: Matrices, directions: Array, horizon: int | None, reach: Array
) -> tuple[float, bool]:
    """The bound, and whether more precision might tighten it.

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
        head, error = _head(views, starts[:-1], int(count))
        head += _sizes(D).sum(axis=0)
        # The later taps are the free response from the state that the summed ones end in.
        tail = reach @ _sizes(starts[-1]) if count < wanted else np.zeros_like(head)
        is_full = 4 * length**2 * C.nrows() * B.ncols() > _MOST_ENTRIES
        if is_full or not tail.max() > _TOLERANCE * head.max():
            gain = product_above(float((head + error + tail).max()) + _TINY, _MARGIN)
            return gain, not max(map(_radius, (views[-1], starts[-1]))) < 2.0**-80 * head.max()
        views += [view * stride for view in views]
        length, stride = 2 * length, stride * stride


def _head(views: list[arb_mat], starts: list[arb_mat], count: int) -> tuple[Array, Array]:
    """For each input, the sum of the sizes of the first `count` taps, and a bound on its error."""
    length, states, inputs = len(views), starts[0].nrows(), starts[0].ncols()
    left = arb_mat([row for view in views for row in view.tolist()])
    right = arb_mat([row for start in starts for row in start.transpose().tolist()]).transpose()

    def total(sizes: Array) -> Array:
        taps = sizes.reshape(length, -1, length, inputs).sum(axis=1).transpose(1, 0, 2)
        return taps.reshape(-1, inputs)[:count].sum(axis=0)

    # A product of floats errs by at most (states + 2) 2^-52 times the product of the sizes.
    near_left, near_right = midpoints(left), midpoints(right)
    off_left, off_right = _sizes(left - enclose(near_left)), _sizes(right - enclose(near_right))
    off_right += (states + 2) * 2.0**-52 * np.abs(near_right)
    head = total(np.abs(near_left @ near_right))
    error = total((np.abs(near_left) + off_left) @ off_right + off_left @ np.abs(near_right))
    if not error.max() <= _TOLERANCE * head.max() and left.nrows() * right.ncols() <= _MOST_EXACT:
        return total(_sizes(left * right)), np.zeros(inputs)
    return head, error


def _sizes(matrix: arb_mat) -> Array:
    """Floats that are at least the size of each entry."""
    sizes = np.array([float(entry.abs_upper()) for entry in matrix.entries()])
    return np.nextafter(sizes, np.inf).reshape(matrix.nrows(), matrix.ncols())


def _radius(matrix: arb_mat) -> float:
    return above(sum((entry.rad() for entry in matrix.entries()), arb(0)))
