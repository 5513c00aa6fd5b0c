"""What finite precision can add to the sensitivity, and the limits that keep it that small.

`plan_intake` is given an allowance ``a``. It chooses a grid and a largest reading such that, at
every step, the computed channels of two adjacent data sets differ from the exact ones' difference
by at most

    a / 4         from rounding the changed participant's readings to the grid,
    a / 4         from rounding their residuals to it, if rows were combined (see `rows.py`),
    a / 1000      from what those residuals still lack, since a reading is under 2^93 grid steps,
    2 * a / 16    from the prefilters' arithmetic, once for each data set,
    2 * a / 16    from underflow, likewise.

That is about 3/4 of ``a``. The rest covers the rounding of these bounds themselves, which are
sums and products of non-negative floats. Below, ``u = 2^-53`` is the relative error of one
operation, and ``T`` is the largest total of a signal over all participants.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..checks import Array, frozen
from ..compiler import kernels
from ..errors import DesignError
from ..gains.fir import FirResponse
from ..gains.response import ImpulseResponse
from ..systems import Matrices

# The coarse grid over the fine one. A remainder is at most 2^42 fine steps, so the 256 that the
# kernel adds between carries, and the one carried, stay below 2^53 and add up exactly.
_GRID_RATIO = 2.0**43
# Rounding by adding 1.5 * 2^52 steps is right up to 2^51 steps, and totals are exact up to 2^53.
_MOST_COARSE_STEPS = 2.0**50
# The states' errors may be this large beside B. More admits worse filters but inflates bounds.
_DISTURBANCE = 2.0**-40
# An underflow loses at most 2^-1075, and one term takes far fewer than 2^75 operations.
_UNDERFLOW = 2.0**-1000
# These leave room below 2^1024 for the sums over sources, and for 2^95 times the grid.
_LARGEST, _COARSEST = 2.0**900, 2.0**700
_LARGEST_NOISY = 1e150
_LARGEST_UNIT = 2.0**100
# All signals that are given a larger unit together use at most this share of the rounding.
_SLIGHT = 2.0**-10


@dataclass(frozen=True, eq=False)
class Intake:
    """Exact summation for up to `count` participants, for readings up to `limit` in size.

    `ranges` and `grids` have a row for each signal, as `kernels.add_readings` takes them. Signals
    that the prefilter scarcely passes are accepted further than `limit`.
    """

    limit: float
    ranges: Array
    grids: Array
    count: float

    def require_room(self, participants: int, name: str) -> None:
        if participants > self.count:
            raise ValueError(
                f"{name} has {participants} participants, but the design is for {self.count}"
            )

    def add(self, readings: Array, totals: Array) -> bool:
        """Add (participants, signals, time) readings to (pair, signals, time) totals.

        Returns False if a reading is not finite or is past the limit after clipping.
        """
        return bool(kernels("core.sums").add_readings(readings, self.ranges, self.grids, totals))

    def add_residuals(self, residuals: Array, totals: Array) -> None:
        """Add what accepted readings lack of the exact means or sums of their rows."""
        unclipped = _ranges(None, np.full(len(self.ranges), _LARGEST))
        kernels("core.sums").add_readings(residuals, unclipped, self.grids, totals)

    def merge(self, part: Array, totals: Array) -> None:
        """Add the totals of some participants to those of others, exactly."""
        totals += part
        kernels("core.sums").carry(totals, self.grids)


def plain_intake(signals: int) -> Intake:
    """Ordinary floating-point sums, in the high totals, for signals that are private already."""
    ranges = _ranges(None, np.full(signals, _LARGEST_NOISY))
    return Intake(_LARGEST_NOISY, ranges, frozen(np.zeros((signals, 2))), math.inf)


class _Bounds(NamedTuple):
    """What one prefilter does at any step. Errors are in the norm of the allowance."""

    reading_gain: float  # The output's change, if every input changes by up to 1 at every step.
    arithmetic: float  # The output's error from rounding, per unit of T.
    underflow: float  # The output's error from underflow.
    output: float  # The sum of the outputs' sizes, per unit of T.
    largest: float  # The largest number that the kernel forms, per unit of T.
    least_total: float  # All of these hold only if T is at least this.


def signal_units(system: Matrices, response: ImpulseResponse | FirResponse, steps: int) -> Array:
    """Powers of two, above 1 for signals that weigh far less than others, as millimetres do beside
    kilometres. Any such choice is sound, because scaling by them is exact."""
    with np.errstate(all="ignore"):
        gains = abs(system.D).sum(axis=0)
        if len(system.A):
            gains = gains + response.output_reach(steps) @ np.abs(system.B)
        room = np.nan_to_num(_SLIGHT / len(gains) * gains.max() / gains, nan=1)
    return np.ldexp(0.5, np.frexp(np.clip(room, 1, _LARGEST_UNIT))[1])


def plan_intake(
    system: Matrices,
    response: ImpulseResponse | FirResponse,
    clip: Array | None,
    *,
    count: int,
    kinds: int,
    steps: int,
    allowance: float,
    channel_limit: float,
    norm: int,
    units: Array,
) -> Intake:
    """The grid and the largest reading that keep rounding within `allowance` at each step.

    The allowance is in the l1 or l2 `norm`, and is shared by `kinds` prefilters. At most `count`
    readings enter each total. The channel stays below `channel_limit`. `system` and its `response`
    are for readings that are counted in `units`.
    """
    with np.errstate(all="ignore"):
        bounds = _bounds(system, response, kinds, steps, norm)
        # Each reading is rounded by itself and the sum is exact, so all other participants add the
        # same in both data sets. The changed one's two roundings differ by at most a grid step.
        grid = power_of_two_below(min(allowance / (4 * bounds.reading_gain), _COARSEST))
        # Arithmetic errs differently on the two data sets, in every prefilter once their outputs
        # are added. So each prefilter has 1 / kinds of the sixteenth. NaN stays NaN in `np.min`.
        largest_total = np.min([
            grid * _GRID_RATIO * _MOST_COARSE_STEPS,
            allowance / (16 * kinds * bounds.arithmetic),
            channel_limit / (4 * kinds * bounds.output),
            _LARGEST / bounds.largest,
        ])  # fmt: skip
        limit = float(largest_total / count - grid)  # Rounding may enlarge a reading.
        sound = (
            largest_total >= bounds.least_total
            and 16 * kinds * bounds.underflow <= allowance
            and _UNDERFLOW < grid < limit
        )
    if not sound:
        raise DesignError(
            "cannot bound the rounding errors of this prefilter: its realisation is too badly "
            "scaled, or it grows too fast; balance it, rescale its units, or give a shorter horizon"
        )
    grids = 1.5 * 2.0**52 * grid * np.outer(units, [_GRID_RATIO, 1])
    return Intake(limit, _ranges(clip, limit * units), frozen(grids), count)


def power_of_two_below(value: float) -> float:
    """The largest power of two that is at most `value`; 0 unless that is positive and finite."""
    return math.ldexp(0.5, math.frexp(value)[1]) if 0 < value < math.inf else 0.0


def _bounds(
    system: Matrices, response: ImpulseResponse | FirResponse, kinds: int, steps: int, norm: int
) -> _Bounds:
    A, B, C, D = (abs(matrix) for matrix in system)
    # The computed states are the exact response to the inputs and to their own errors. Suppose
    # that those errors have been at most `disturbance * T` long so far. A step's inputs are at most
    # sqrt(signals) * T long, so each state is at most `states * T`.
    disturbance = B.max(initial=0) * _DISTURBANCE
    states = reach = np.zeros(0)
    if len(A):
        states = response.state_peaks(disturbance, steps) * math.sqrt(D.shape[1])
        # How far errors of 1 in a state, at every step, move the output. It is bounded in l2, and
        # the l1 norm of p outputs is at most sqrt(p) times that. The other sums below are in l1.
        reach = response.output_reach(steps) * (math.sqrt(len(D)) if norm == 1 else 1)

    # A row adds k products of a coefficient and a pair (high, low), with |low| <= u |high|. Let S
    # be the sum of their sizes. The high parts and their errors are found exactly, so only the low
    # sum rounds: by 2 u^2 S for the products, (k + 1) u^2 S for joining each to the error of its
    # addition, and (j + 1) u^2 S when the j-th is added. That is under (k + 4)^2 u^2 S / 2 in all.
    update_sizes, output_size = A @ states + B.sum(axis=1), (C @ states).sum() + D.sum()
    terms = max(_most_terms(A, B), _most_terms(C, D))
    row_error = (terms + 4.0) ** 2 * 2.0**-103  # 16 times that bound.
    update_errors = row_error * update_sizes
    # Adding an output to the channel errs by 2 (k + 2) u^2 S, which the 16 covers, and by 3 u^2
    # times the channel so far. An output is part of the channel in at most `kinds` such additions.
    output_error = (row_error + kinds * 2.0**-102) * output_size
    underflow = _UNDERFLOW * terms * (len(A) + len(C))

    # The supposition holds at the next step too, and so at all, if rounding and underflow each
    # take at most half of the disturbance.
    least_total = 2 * underflow / disturbance if len(A) else 0.0
    return _Bounds(
        reading_gain=reach @ B.sum(axis=1) + D.sum(),
        arithmetic=reach @ update_errors + output_error,
        underflow=underflow * (1 + reach.sum()),
        output=output_size,
        largest=np.concatenate([update_sizes, states, [output_size, 1]]).max(),
        least_total=least_total if 2 * update_errors.sum() <= disturbance else math.inf,
    )


def _most_terms(on_states: Array, on_inputs: Array) -> int:
    return int(((on_states != 0).sum(axis=1) + (on_inputs != 0).sum(axis=1)).max(initial=1))


def _ranges(clip: Array | None, limit: Array) -> Array:
    """For each signal, its clipping range and then the range in which a reading is accepted."""
    if clip is None:
        clip = np.outer([-np.inf, np.inf], limit)
    if (beyond := (np.isfinite(clip) & (np.abs(clip) > limit)).any(axis=0)).any():
        raise DesignError(
            f"clip reaches beyond {limit[beyond][0]:.3g}, the largest reading whose rounding this "
            "design covers; narrow it, leave that end open with None, or subtract a public offset"
        )
    (low, high), finite = clip, np.finfo(float).max
    least, most = np.where(low >= -limit, -finite, -limit), np.where(high <= limit, finite, limit)
    return frozen(np.column_stack([low, high, least, most]))
