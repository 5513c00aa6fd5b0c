"""Proved bounds on what several spaced events can do to a filter's output.

The input is zero but at up to k steps ``t_0 < t_1 < ...`` that lie at least b apart, and at each of
them its l1 norm is at most 1. The output's norm is convex in each step's input, so the worst event
is a unit impulse, of either sign, in one input. Two facts are used throughout: event j comes no
earlier than step ``j b``, so it has at most ``n - j b`` of the n steps left; and events i and j lie
at least ``(j - i) b`` apart.

Once the taps are bounded, all arithmetic is on non-negative floats, where nothing cancels.
"""

import math
from typing import NamedTuple

import numpy as np
from flint import arb

from ..balls import above, precision, product_above
from ..checks import Array
from ..systems import Matrices, connected
from .fir import FirResponse
from .response import ImpulseResponse
from .taps import TapSizes, tap_sizes


class Events(NamedTuple):
    """Up to `most` events, at steps that lie at least `spacing` apart."""

    most: int
    spacing: int

    def within(self, horizon: int | None) -> "Events":
        """Without those for which `horizon` steps have no room."""
        if horizon is None:
            return self
        return self._replace(most=min(self.most, (horizon - 1) // self.spacing + 1))


def absolute_events_gain(
    prefilter: Matrices, directions: Array, horizon: int | None, events: Events
) -> float:
    """An upper bound on the l1 norm of the output, for the input ``directions @ v``.

    By the triangle inequality, each event adds at most the sizes of the taps that it has left.
    """
    system, events = connected(prefilter), events.within(horizon)
    if not len(system.A) and not ((system.D != 0) @ (directions != 0)).any():
        return 0.0
    if (sizes := tap_sizes(system, directions, horizon)) is None:
        return math.inf
    with np.errstate(over="ignore"):
        listed = _over_events(sizes.listed.sum(axis=1), events, horizon)
    return product_above(listed + events.most * float(sizes.rest.max()), _margin(sizes))


def events_gain(
    prefilter: Matrices,
    directions: Array,
    horizon: int | None,
    events: Events,
    response: ImpulseResponse | FirResponse,
) -> float:
    """An upper bound on the l2 norm of the output, for the input ``directions @ v``.

    `response` is that of the same system, directions and horizon. With one input, the bound is
    attained if the taps are non-negative and never rise, or if there are at most `spacing` of them.
    """
    if not response.bounded:
        return math.inf
    system, events = connected(prefilter), events.within(horizon)
    with np.errstate(all="ignore"):
        gain = product_above(response.impulse_gain(), events.most)  # The triangle inequality.
        if events.most == 1 or gain == 0:
            return gain
        if (sizes := tap_sizes(system, directions, horizon)) is None:
            return gain
        # Scaled by a power of two, no square overflows. What underflows is then below 2^-900 of
        # the first event's energy, and within the margin.
        exponent = math.frexp(sizes.listed.max())[1]
        energies = (np.ldexp(sizes.listed, -exponent) ** 2).sum(axis=1)
        alone = _over_events(energies, events, horizon)
        shared = _overlap(np.sqrt(energies.max(axis=1)), events, horizon)
        with precision():
            # The events have an l2 norm of at most sqrt(k). That bounds what the unlisted rest of
            # the response makes of them, by Young's inequality.
            length = arb(events.most).sqrt()
            listed = arb(alone + 2 * shared).sqrt() * arb(2) ** exponent
            gain = min(gain, above((listed + length * float(sizes.rest.sum())) * _margin(sizes)))
            length_above = above(length)
        # Signs were ignored so far. Where they cancel, the gain from l2 to l2 may be the lower.
        if length_above * _gain_at_rest(system, directions) < gain * (1 - 1e-6):
            gain = min(gain, product_above(length_above, response.peak_gain()))
    return gain


def _margin(sizes: TapSizes) -> float:
    """Covers the rounding. A result passes through at most four long sums in a row, each of which
    loses at most 2^-53 of its value for each tap entry, and through a few hundred other steps."""
    return 1 + 2.0**-30 + sizes.listed.size * 2.0**-50


def _over_events(per_tap: Array, events: Events, horizon: int | None) -> float:
    """For each event, the worst input's sum of `per_tap` in the time left; and the sum of those."""
    so_far = np.cumsum(per_tap, axis=0).max(axis=1)
    if horizon is None:
        return events.most * float(so_far[-1])
    most, spacing = events
    uncut = min(most, (horizon - len(so_far)) // spacing + 1)
    steps_left = horizon - spacing * np.arange(uncut, most, dtype=np.int64)
    return uncut * float(so_far[-1]) + float(so_far[steps_left - 1].sum())


def _overlap(lengths: Array, events: Events, horizon: int | None) -> float:
    """Bound the sum, over all pairs of events, of the inner product of their responses.

    No column of tap u is longer than ``lengths[u]``, nor is any later one longer than the falling
    ``envelope[u]``. So if event j is u steps old, the event m places before it adds at most
    ``lengths[u] * envelope[u + m b]``. That needs ``m <= j < k`` and ``j b < n - u``, which holds
    for at most ``k - m`` events j, and also for at most ``ceil((n - u - m b) / b)``.
    """
    most, spacing = events
    envelope = np.maximum.accumulate(lengths[::-1])[::-1]
    earlier = _window_sums(envelope, most - 1, spacing)[1]
    if horizon is not None:
        fitting = (horizon - 1 - np.arange(len(lengths), dtype=np.int64)) // spacing + 1
        earlier = np.minimum(earlier, _window_sums(envelope * fitting, most - 1, spacing)[0])
    return float((lengths * earlier).sum())


def _window_sums(values: Array, count: int, spacing: int) -> tuple[Array, Array]:
    """For each u, ``values[u + m spacing]`` summed over m from 1 to `count`: as they are, and
    weighted by ``count + 1 - m``. The window is halved, so the work grows with its logarithm."""

    def later(array: Array, places: int) -> Array:
        kept = array[min(places * spacing, len(array)) :]
        return np.pad(kept, (0, len(array) - len(kept)))

    if count == 1:
        return later(values, 1), later(values, 1)
    half = count // 2
    plain, weighted = _window_sums(values, half, spacing)
    plain, weighted = plain + later(plain, half), weighted + half * plain + later(weighted, half)
    if count % 2:
        plain = plain + later(values, count)
        weighted = weighted + plain
    return plain, weighted


def _gain_at_rest(system: Matrices, directions: Array) -> float:
    """The gain at frequency 0, in floats. It only says whether the peak is worth proving."""
    A, B, C, D = system
    try:
        return float(
            np.linalg.norm((D + C @ np.linalg.solve(np.eye(len(A)) - A, B)) @ directions, 2)
        )
    except np.linalg.LinAlgError:
        return math.inf
