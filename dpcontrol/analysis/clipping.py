"""Choosing a clipping range privately. This search sees noisy counts only.

A wider range costs noise in proportion, and a narrower one costs what lies beyond it. They balance
where the number of readings beyond an end is about as large as the noise on a count. So each end
is put where participants first stand out from the noise, in a histogram that is scanned inwards.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..core.budget import Budget, checked_budget
from ..core.checks import Array, finite_range
from ..core.composition import budget_within, cost_of
from ..core.histograms import TAILS, Histograms, Measure, Quantiles
from ..core.noise.bits import RandomBits, Seed
from ..data.pooled import reduce_readings

_COUNTING_SHARE = Fraction(1, 12)  # Of the budget, to learn how fine a search the rest can afford.
# A round is added while the participants still number this many deviations of its noise. Fewer
# would close in further on a narrow band, and more often see nothing.
_STRENGTH = 14.0
_MOST_ROUNDS = 9
_OCTAVES = 48  # The span of one histogram. What is smaller still is found by the later rounds.
# An octave has as many bins as the root of the strength over this. Finer bins place an end more
# exactly, but a thin tail drowns in them sooner.
_PER_BIN, _MOST_PER_OCTAVE = 3.0, 4
_GROWTH = 4  # How much a later round may widen the range again.
_SETTLED = 0.3  # An end that moves by less than this share of the range keeps the other's bins.
# In deviations of the noise: what a bin must hold to count as occupied; the surplus over that which
# makes a run of bins believed, and which noise alone reaches in under one scan in a hundred; and
# how much of the run's start is passed over, since noise may have begun it.
_OCCUPIED = 1.0
_BELIEVED = {"gaussian": 4.0, "laplace": 5.5}
_BEYOND = 3.0
_NARROWEST = 2.0**-14  # Of the readings' size. A design could not cover the rounding of much less.
_LOW, _HIGH = 0, 1


def choose_clip(
    data: Any,
    budget: Budget,
    *,
    within: Sequence[float] | Array,
    id: Hashable = None,
    value: Hashable = None,
    rng: Seed = None,
) -> tuple[float, float]:
    """A private ``(low, high)`` that holds most readings, to use as a query's `clip`.

    This is a release of its own: charge it with ``Accountant.spend(budget)``. It protects all the
    readings of one participant, who may be added, removed or replaced. It is mu-Gaussian private
    with ``mu = 1 / budget.noise_multiplier``, or pure if the budget is.

    The more participants there are, the less is cut off. If they are too few to stand out from the
    noise, below about 10 times ``budget.noise_multiplier``, the result is `within` itself.

    Parameters
    ----------
    data : array_like or table
        An array with the participants first, a table with a column for each, or a long table.
        Whatever is not a finite number is left out, with no error or warning.
    budget : Budget
        What this choice spends. A tenth of the whole is usually enough.
    within : (low, high)
        A public range, which may be very loose. The result lies inside it.
    id, value : optional
        The columns of a long table that hold the participant and the reading.
    rng : int or numpy.random.Generator, optional
        For repeatable tests only: the result is then not private.

    Returns
    -------
    low, high : float

    Examples
    --------
    >>> speeds = np.random.default_rng(0).uniform(20, 30, size=(5000, 60))
    >>> accountant = dpc.Accountant(dpc.Budget(1, 1e-5))
    >>> choosing, releasing = accountant.split([1, 9])
    >>> accountant.spend(choosing)
    >>> low, high = dpc.choose_clip(speeds, choosing, within=(-1e6, 1e6), rng=0)
    >>> 15 < low < 21 and 29 < high < 35
    True
    """
    budget = checked_budget(budget)
    within = finite_range(
        "within", within, "it may be very loose, but must not be taken from the data"
    )
    bits = RandomBits.from_argument(rng)
    quantiles = reduce_readings(data, Quantiles(), id=id, value=value)
    counting, searching = _part(budget, _COUNTING_SHARE), _part(budget, 1 - _COUNTING_SHARE)
    if counting is None or searching is None:
        return within

    count = Histograms(quantiles, counting, 1, 1, bits)
    number = count.histogram(lambda lows, _: np.ones_like(lows), 0, np.empty(0))[0]
    # A participant who is replaced leaves one bin and enters another.
    strength = max(number, 0) / (searching.noise_multiplier * (2 if budget.pure else math.sqrt(2)))
    power = 1 if budget.pure else 2  # The noise grows as this root of the number of rounds.
    rounds = int(np.clip((strength / _STRENGTH) ** power, 1, _MOST_ROUNDS))
    strength = max(strength / rounds ** (1 / power), 1)
    per_octave = int(np.clip(math.sqrt(strength / _PER_BIN), 1, _MOST_PER_OCTAVE))
    # Each participant gives up about the share of their own readings that the noise hides.
    tail = int(np.abs(np.log(TAILS * strength)).argmin())

    histograms = Histograms(quantiles, searching, _OCTAVES * per_octave, rounds, bits)
    believed = _BELIEVED["laplace" if budget.pure else "gaussian"]
    low, high = _Search(histograms, per_octave, tail, believed).narrow(within, rounds)
    lacking = max(_NARROWEST * max(abs(low), abs(high)) - (high - low), 0)
    return max(low - lacking, within[0]), min(high + lacking, within[1])


@dataclass
class _Scan:
    """The sum of `rounds` histograms of one distance, whose bins end at `tops`."""

    anchor: float
    distance: Measure
    tops: Array
    counts: Array
    rounds: int = 0


class _Search(NamedTuple):
    histograms: Histograms
    per_octave: int
    tail: int
    believed: float

    def narrow(self, within: tuple[float, float], rounds: int) -> tuple[float, float]:
        """Find the readings' size, and then each end in turn by its distance from the other.

        Distances are binned by their logarithm, so a round is precise to a share of the range so
        far. A narrow band far from zero is thus closed in on from both sides. Once an end stays
        where it is, the histograms that start from it are pooled, which shows more of the tail.
        """
        origin = min(max(0.0, within[0]), within[1])
        farthest = max(within[1] - origin, origin - within[0])
        size = self._scan(
            origin, lambda lows, highs: np.maximum(highs - origin, origin - lows), farthest
        )
        reach = None
        while reach is None and size.rounds < rounds:
            reach = self._reach(size)
        if reach is None:
            return within
        ends = _moved(within, origin - reach, origin + reach, within)

        # If all of `within` is on one side of zero, the size was the far end's distance already.
        scans = {_HIGH if origin == within[0] else _LOW: size} if origin in within else {}
        end = _HIGH if origin == within[1] else _LOW
        for _ in range(rounds - size.rounds):
            (low, high), anchor = ends, ends[1 - end]
            if end not in scans or abs(scans[end].anchor - anchor) > _SETTLED * (high - low):
                scans[end] = self._scan(anchor, _distance(end, anchor), _GROWTH * (high - low))
            if (reach := self._reach(scans[end])) is not None:
                anchor = scans[end].anchor
                moved = (low, anchor + reach) if end == _HIGH else (anchor - reach, high)
                ends = _moved(ends, *moved, within)
            other = 1 - end
            if other not in scans or ends[other] != within[other]:
                end = other
        return ends

    def _scan(self, anchor: float, distance: Measure, farthest: float) -> _Scan:
        octaves = np.arange(1 - _OCTAVES * self.per_octave, 1) / self.per_octave
        with np.errstate(under="ignore"):
            return _Scan(anchor, distance, farthest * np.exp2(octaves), np.zeros(len(octaves)))

    def _reach(self, scan: _Scan) -> float | None:
        """Spend a round. The top of the farthest run of occupied bins, by Page's cumulative sum."""
        scan.counts += self.histograms.histogram(scan.distance, self.tail, scan.tops[:-1])
        scan.rounds += 1
        deviations = scan.counts / (self.histograms.sigma * math.sqrt(scan.rounds))
        surplus, run = 0.0, list[tuple[float, float]]()
        for top, count in zip(scan.tops[::-1], deviations[::-1], strict=True):
            surplus = max(surplus + count - _OCCUPIED, 0.0)
            run = [*run, (top, count)] if surplus else []
            if surplus > self.believed:
                tops, counts = np.transpose(run)
                return float(tops[np.argmax(np.cumsum(counts) > _BEYOND)])
        return None


def _distance(end: int, anchor: float) -> Measure:
    return lambda lows, highs: highs - anchor if end == _HIGH else anchor - lows


def _moved(
    before: tuple[float, float], low: float, high: float, within: tuple[float, float]
) -> tuple[float, float]:
    """The new ends, inside `within`, unless floats cannot tell them apart."""
    low, high = max(low, within[0]), min(high, within[1])
    return (low, high) if low < high else before


def _part(budget: Budget, share: Fraction) -> Budget | None:
    whole = Fraction(budget.epsilon) if budget.pure else cost_of(budget)
    return budget_within(share * whole, budget)
