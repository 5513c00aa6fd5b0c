"""What finite precision can add to the sensitivity, and the limits that keep it that small.

The computed channel differs from the exact one in two ways. Readings are rounded to a fine grid,
and the prefilters round at every step. `Intake` is chosen so that, between two adjacent data sets,
each moves the channel by at most half of a given allowance per step. docs/guarantee.md has the
argument. The factors of two below also cover the rounding of these bounds themselves.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..checks import Array, frozen
from ..compiler import kernels
from ..errors import DesignError
from ..gains.fir import FirResponse
from ..gains.response import Response
from ..systems import Matrices

ROUNDING_SHARE = 2.0**-24
MOST_STEPS = 2**36
_GRID_RATIO = 2.0**43  # 256 remainders of the coarse grid still add up exactly on the fine one.
_UNDERFLOW = 2.0**-1000
_LARGEST = 2.0**900


@dataclass(frozen=True, eq=False)
class Intake:
    """Exact summation for one kind of participant, for readings up to `limit` in size."""

    limit: float
    ranges: Array
    coarse: float
    fine: float

    def add(self, readings: Array, totals: Array) -> bool:
        """Add (participants, signals, time) readings to (pair, signals, time) totals.

        Returns False if a reading is not finite or is past the limit after clipping.
        """
        return bool(
            kernels("core.sums").add_readings(readings, self.ranges, self.coarse, self.fine, totals)
        )

    def merge(self, part: Array, totals: Array) -> None:
        """Add the totals of some participants to those of others, exactly."""
        totals += part
        kernels("core.sums").carry(totals, self.coarse)


def plan_intake(
    system: Matrices,
    response: Response | FirResponse,
    clip: Array | None,
    *,
    count: int,
    kinds: int,
    steps: int,
    allowance: float,
    channel_limit: float,
) -> Intake:
    """The grid and the largest reading that keep rounding within `allowance` per step."""
    A, B, C, D = (np.abs(matrix) for matrix in system)
    signals = D.shape[1]
    with np.errstate(all="ignore"):
        # Per unit of the largest total of a signal:
        disturbance = float(B.max(initial=0)) * 2.0**-40
        states = response.state_peaks(disturbance, steps) * math.sqrt(signals)
        reach = response.output_reach(steps)
        update_terms, output_terms = A @ states + B.sum(axis=1), C @ states + D.sum(axis=1)
        terms = max(np.count_nonzero(np.block([[A, B], [C, D]]), axis=1).max(), 1)
        precision = (terms + 4.0) ** 2 * 2.0**-103
        update_errors = precision * update_terms
        error = reach @ update_errors + (precision + kinds * 2.0**-102) * output_terms.sum()
        reading_gain = reach @ B.sum(axis=1) + D.sum()

        grid = 2.0 ** np.floor(np.log2(min(allowance / (4 * reading_gain), 2.0**700)))
        largest_total = np.min([
            grid * _GRID_RATIO * 2.0**50,
            allowance / (16 * kinds * error),
            channel_limit / (4 * kinds * output_terms.sum()),
            _LARGEST / update_terms.max(initial=1),
            _LARGEST / output_terms.sum(),
            _LARGEST / states.max(initial=1),
        ])  # fmt: skip
        limit = float(largest_total / count - grid)
        underflow = _UNDERFLOW * terms * (len(A) + len(C))
        sound = (
            # The bound on the states assumed that their errors stay below the disturbance.
            2 * update_errors.sum() <= disturbance
            and (not len(A) or 2 * underflow <= disturbance * largest_total)
            and 16 * kinds * underflow * (1 + reach.sum()) <= allowance
            and _UNDERFLOW < grid < limit
        )
    low, high = np.array([[-np.inf], [np.inf]]).repeat(signals, axis=1) if clip is None else clip
    if not sound:
        raise DesignError(
            "cannot bound the rounding errors of this prefilter: its realisation is too badly "
            "scaled, or it grows too fast; balance it, or rescale its units"
        )
    if any((np.isfinite(end) & (np.abs(end) > limit)).any() for end in (low, high)):
        raise DesignError(
            f"clip reaches beyond {limit:.3g}, the largest reading whose rounding this design "
            "covers; narrow it, leave that end open with None, or subtract a public offset"
        )
    finite = np.finfo(float).max
    least, most = np.where(low >= -limit, -finite, -limit), np.where(high <= limit, finite, limit)
    fine = 1.5 * 2.0**52 * float(grid)
    ranges = frozen(np.column_stack([low, high, least, most]))
    return Intake(limit, ranges, fine * _GRID_RATIO, fine)
