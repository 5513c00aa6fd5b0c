"""Which changes to one participant's signal the guarantee covers."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb

from .balls import above, precision, product_above
from .checks import Array, frozen, positive, real, whole
from .clipping import checked_clip
from .gains.bounds import gain_of, matrix_gain, response_of
from .gains.exact import gain_after_cancelling
from .systems import Matrices, connected

# Each entry of a quotient errs by 2^-53 of itself, and a gain by at most sqrt(rank) times that.
_DIVISION_MARGIN = 1 + 2.0**-40


@dataclass(frozen=True, eq=False)
class Adjacency:
    """One participant's readings change by ``directions @ v``, with ``|v|_norm <= bound``.

    `clip` has two rows, the low and the high end of each signal, or is None. Unless `exact`, each
    signal may also change by less than that, or the other way, as rounded readings do.
    """

    bound: float
    norm: float
    directions: Array
    clip: Array | None
    exact: bool = False

    @cached_property
    def deviation(self) -> Array:
        """E such that ``bound * gain(G E)`` bounds the sensitivity of any prefilter G.

        Let R be any positive diagonal matrix, over the signals that can move at all. A change
        ``d = directions @ v`` has ``|inverse(R) d| <= g |v|``, where g is the gain of
        ``inverse(R) directions``. That still holds if each entry of d shrinks by its own factor,
        as clipping makes it do. So ``E = g R`` covers all such changes, and lets nothing cancel.
        """
        directions, nonzero = self.directions, self.directions != 0
        if np.array_equal(directions, np.eye(len(directions))):
            return directions
        moving = nonzero.any(axis=1)
        axes = np.eye(len(directions))[:, moving]
        if self.exact:  # R = I is what saved designs were certified with.
            return directions if self.clip is None else frozen(axes * matrix_gain(directions))
        if nonzero.sum(axis=0).max() == nonzero.sum(axis=1).max() == 1:
            return directions  # Each signal moves on its own already.
        # The rows' lengths as R measure each signal in its own units.
        lengths = np.hypot.reduce(np.abs(directions[moving]), axis=1)
        gain = matrix_gain(directions[moving] / lengths[:, None]) * _DIVISION_MARGIN
        return frozen(axes * np.nextafter(gain * lengths, math.inf))

    @property
    def lets_signals_cancel(self) -> bool:
        """Whether a prefilter may count on several signals changing together."""
        return bool(np.count_nonzero(self.deviation, axis=0).max(initial=0) > 1)

    def gain_through(self, prefilter: Matrices) -> float:
        """An upper bound on the gain from an allowed change to the output; may be infinite."""
        return gain_of(response_of(connected(prefilter), self.deviation, None), self.norm)

    def sensitivity_through(self, prefilter: Matrices) -> float:
        return product_above(self.bound, self.gain_through(prefilter))


@dataclass(frozen=True, eq=False)
class InputAdjacency(Adjacency):
    """The readings change by the response of `plant`, from rest, to inputs v within the bound.

    That is at most `gain` times as long as v. So `directions` is `gain` times the identity, and
    covers every change of that length, also after clipping and gaps. It may be infinite.
    """

    plant: Matrices = field(kw_only=True)
    gain: float = field(kw_only=True)

    @property
    def relies_on_plant(self) -> bool:
        """Whether a prefilter may count on the shape of the response, and not just its length."""
        return self.exact and self.clip is None


def input_adjacency(plant: Matrices, bound: Any, clip: Any, exact: bool) -> InputAdjacency:
    """For changes of the inputs of `plant` up to `bound` in l2. Its gain is proved here."""
    signals = len(plant.D)
    given, gain = checked_adjacency(bound, 2, np.eye(signals), clip), gain_after_cancelling(plant)
    directions = frozen(np.diag([gain] * signals))
    return InputAdjacency(given.bound, 2, directions, given.clip, exact, plant=plant, gain=gain)


def checked_adjacency(
    bound: Any, norm: Any, directions: Array, clip: Any, exact: bool = False
) -> Adjacency:
    norm = real("norm", norm)
    if not 1 <= norm <= 2:
        raise ValueError(
            f"norm must be from 1 to 2, got {norm}; above 2 no finite noise covers a long signal"
        )
    ends = None if clip is None else checked_clip(clip, len(directions))
    return Adjacency(positive("bound", bound), norm, frozen(directions), ends, exact)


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
