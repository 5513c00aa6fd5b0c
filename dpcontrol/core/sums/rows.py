"""Making one reading of the several rows that a participant has within one step.

In plain floats the rows 1e17, 8 and -1e17 have a mean that jumps by 5 when the 8 moves by 1e-6.
So the rows are added without error, and the result is kept as two doubles: the nearest one, and the
residual that it lacks. Together they are within 2^-102 of the exact result's size. `rounding.py`
charges for that. The result depends on those rows alone, and not on their order.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import Array
from ..clipping import clipped

# Rows are held to this size, so that no sum overflows. That is one more clip, far beyond any
# reading that the gate accepts.
_LARGEST = 2.0**900
_SPLITTER = 2.0**27 + 1  # Cuts a double into two halves whose products are exact.


class RowRule(NamedTuple):
    """How rows become a reading: "mean" clips each row first, and "sum" clips their sum.

    With `by_signal`, each signal uses all the rows that have it. That can turn a change, as a clip
    can. Otherwise only the rows that have the most signals are used, and the same ones.
    """

    clip: Array | None = None
    combine: str = "mean"
    by_signal: bool = False

    def usable(self, rows: Array, starts: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Which entries of `rows` count."""
        there = ~np.isnan(rows)
        if self.by_signal or there.all():
            return there
        patterns, which = np.unique(there, axis=0, return_inverse=True)
        ranks = there.sum(axis=1) * len(patterns) + which.ravel()
        best = np.repeat(np.maximum.reduceat(ranks, starts), np.diff(starts, append=len(rows)))
        return there & (ranks == best)[:, None]

    def apply(self, rows: Array, starts: NDArray[np.intp]) -> tuple[Array, Array]:
        """The (readings, signals) values and residuals of (rows, signals) `rows`, finite or NaN.

        The rows of one reading are consecutive, and `starts` holds the index of the first.
        """
        counts = used = np.diff(starts, append=len(rows))
        signals = rows.T if self.combine == "sum" else clipped(rows.T, self.clip)
        if not (usable := self.usable(rows, starts).T).all():
            signals, used = np.where(usable, signals, 0.0), np.add.reduceat(1 * usable, starts, 1)
        with np.errstate(under="ignore"):
            sums = [_sums(signal.clip(-_LARGEST, _LARGEST), starts, counts) for signal in signals]
            high, low = np.array(sums).swapaxes(0, 1)
            if self.combine == "mean":
                high, low = _divided(high, low, np.maximum(used, 1.0))
        if self.clip is not None:
            floor, ceiling = self.clip[:, :, None]
            above = (high > ceiling) | ((high == ceiling) & (low > 0))
            below = (high < floor) | ((high == floor) & (low < 0))
            high, low = clipped(high, self.clip), np.where(above | below, 0.0, low)
        return np.where(used, high, np.nan).T, low.T


def _sums(rows: Array, starts: NDArray[np.intp], counts: NDArray[np.intp]) -> tuple[Array, Array]:
    """Each run's sum as two doubles, by the error-free extraction of Rump, Ogita and Oishi (2008).

    Adding and subtracting a power of two that is over twice any partial sum rounds each row to a
    grid on which all those sums are exact. What is left over is then summed in the same way.
    """
    headroom = np.frexp(counts)[1] + 1
    exponents = np.frexp(np.maximum.reduceat(np.abs(rows), starts))[1]
    rest, parts = rows, []
    for _ in range(2):
        exponents = exponents + headroom
        offsets = np.repeat(np.ldexp(1.0, exponents), counts)
        on_grid = (offsets + rest) - offsets
        parts.append(np.add.reduceat(on_grid, starts))
        rest, exponents = rest - on_grid, exponents - 53
    high, low = _two_sum(*parts)
    # Only rows that differ in size by a factor of 1e10 or so have digits left.
    for run in np.flatnonzero(np.logical_or.reduceat(rest != 0, starts)).tolist():
        own = rows[starts[run] : starts[run] + counts[run]].tolist()
        high[run] = math.fsum(own)
        low[run] = math.fsum([*own, -high[run]])
    return high, low


def _divided(high: Array, low: Array, counts: Array) -> tuple[Array, Array]:
    """``(high + low) / counts``. The remainder of the first division is found exactly."""
    quotient = high / counts
    (a, b), (c, d), product = _halves(quotient), _halves(counts), quotient * counts
    remainder = (high - product) - (((a * c - product) + a * d + b * c) + b * d)
    return _two_sum(quotient, (remainder + low) / counts)


def _halves(values: Array) -> tuple[Array, Array]:
    scaled = _SPLITTER * values
    leading = scaled - (scaled - values)
    return leading, values - leading


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact error."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)
