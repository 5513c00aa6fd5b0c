"""Which changes to one participant's signal the guarantee covers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from flint import arb

from .balls import above, precision, product_above
from .checks import Array, frozen, positive, real, real_array, whole
from .gains.bounds import gain_of, matrix_gain, response_of
from .gains.fir import FirResponse
from .gains.response import Response
from .systems import Matrices, connected


class Protection(Protocol):
    """What the channel has to know of the changes that it must hide."""

    @property
    def clip(self) -> Array | None:
        """The low and the high end of each signal that is summed, as two rows."""

    @property
    def deviation(self) -> Array:
        """The input directions for which `change_through` wants its `response`."""

    def change_through(self, prefilter: Matrices, response: Response | FirResponse) -> float:
        """An upper bound on the l2 change of the prefilter's output; may be infinite."""


@dataclass(frozen=True, eq=False)
class Adjacency:
    """One participant's readings change by ``directions @ v``, with ``|v|_norm <= bound``.

    `clip` has two rows, the low and the high end of each signal, or is None.
    """

    bound: float
    norm: float
    directions: Array
    clip: Array | None

    @cached_property
    def deviation(self) -> Array:
        """E such that ``bound * gain(G E)`` bounds the sensitivity of any prefilter G.

        Clipping shrinks each signal's change by its own factor. The change is then no longer,
        but may point anywhere among the signals that can change at all.
        """
        identity = np.eye(len(self.directions))
        if self.clip is None or np.array_equal(self.directions, identity):
            return self.directions
        moving = self.directions.any(axis=1)
        return frozen(identity[:, moving] * matrix_gain(self.directions))

    def change_through(self, prefilter: Matrices, response: Response | FirResponse) -> float:
        return product_above(self.bound, gain_of(response, self.norm))

    def gain_through(self, prefilter: Matrices) -> float:
        """An upper bound on the gain from an allowed change to the output; may be infinite."""
        return gain_of(response_of(connected(prefilter), self.deviation, None), self.norm)


def checked_adjacency(bound: Any, norm: Any, directions: Array, clip: Any) -> Adjacency:
    norm = real("norm", norm)
    if not 1 <= norm <= 2:
        raise ValueError(
            f"norm must be from 1 to 2, got {norm}; above 2 no finite noise covers a long signal"
        )
    ends = None if clip is None else _checked_clip(clip, len(directions))
    return Adjacency(positive("bound", bound), norm, frozen(directions), ends)


def _checked_clip(clip: Any, signals: int) -> Array:
    try:
        low, high = (
            np.broadcast_to(real_array("clip", unbounded if end is None else end), signals)
            for end, unbounded in zip(clip, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"clip must be (low, high), each a number or one for each of {signals} signals, "
            f"got {clip!r}"
        ) from None
    if not (low < high).all():
        raise ValueError(f"clip must be (low, high) with low < high, got {clip!r}")
    return frozen(np.array([low, high]))


def fill_gaps(readings: Array, fill: Array) -> Array:
    """Put the public `fill` in place of NaN, in (participants, signals, time) readings.

    A gap in one signal blanks all of that participant's signals at that step. A deviation then
    keeps its direction or vanishes, so no sensitivity grows.
    """
    return np.where(np.isnan(readings).any(axis=1, keepdims=True), fill[:, None], readings)


def window_bound(
    low: float, high: float, steps: int, *, signals: int = 1, norm: float = 2
) -> float:
    """The `bound` that covers any change to one participant over `steps` samples.

    Give the query ``clip=(low, high)`` as well, so that the range holds whatever the data.

    Parameters
    ----------
    low, high : float
        The range of one reading.
    steps : int
        How many samples may change. They need not be consecutive.
    signals : int
        How many signals each participant sends.
    norm : float
        The query's norm.

    Returns
    -------
    float
        ``(high - low) * (steps * signals) ** (1 / norm)``, rounded up.

    Examples
    --------
    One day of quarter-hourly readings, each from 0 to 3 kWh:

    >>> round(dpc.window_bound(0, 3, steps=96), 2)
    29.39
    """
    low, high, norm = real("low", low), real("high", high), real("norm", norm)
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"low and high must be finite with low < high, got {low} and {high}")
    if not 1 <= norm <= 2:
        raise ValueError(f"norm must be from 1 to 2, got {norm}")
    readings = whole("steps", steps) * whole("signals", signals)
    with precision():
        return above((arb(high) - low) * arb(readings) ** (1 / arb(norm)))
