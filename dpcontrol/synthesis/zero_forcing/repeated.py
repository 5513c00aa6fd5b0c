"""Prefilters for one participant's repeated events.

The responses to several events overlap, so the best prefilter fades sooner than that for one event,
and often ends near the spacing. Its poles are fixed here, in an orthonormal basis, and the weights
of that basis are tuned for the core's bound.
"""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
import scipy.optimize

from ...core.checks import Array
from ...core.gains.events import Events
from ...core.systems import Matrices
from ...linear.algebra import series, spectral_radius
from ...linear.balancing import balanced, truncated
from .candidate import Factorization, given_prefilter
from .realization import on_each_input

_FOR_EVER = 2**30  # Steps that stand for no horizon.
_MOST_STATES = 32  # A larger filter is tuned for through an approximation of this order.
_LONGEST_DELAY_LINE = 12  # Up to this spacing, the taps before it are all free.
_BIN_GROWTH = 1.03  # Late taps are sampled in bins, each of which ends this much later.


def tuned_factorizations(
    F: Matrices, events: Events, horizon: int | None, single: Matrices
) -> Iterator[Factorization]:
    """Splits ``(F / g) g`` with a scalar g: one of low order, and then a full one.

    `single` is a good prefilter for one event, whose resonances are kept.
    """
    if (stacked := _with_one_input(F)) is None:
        return
    steps = horizon or _FOR_EVER
    memory = min(steps, len(F.A) + 10 / max(1 - spectral_radius(stacked.A), 1 / steps))
    spacing = min(events.spacing, memory)
    full = [0, *_ladder(memory, 4), *_cut_off(spacing), *_resonances(single)]
    for poles in _ladder(memory, 16), full:
        basis = reduce(series, map(_all_pass, poles))
        weights = _best_weights(stacked, basis, events, steps, single)
        g = basis._replace(C=weights[None], D=np.eye(1))
        yield given_prefilter(on_each_input(g, F.D.shape[1]), F, horizon)


def _with_one_input(F: Matrices) -> Matrices | None:
    """A small system that lists the columns of F one below the other; None if there is none."""
    inputs = F.D.shape[1]
    if inputs * len(F.A) > 10 * _MOST_STATES:
        return None
    A, C = (np.kron(np.eye(inputs), matrix) for matrix in (F.A, F.C))
    stacked = Matrices(A, F.B.T.reshape(-1, 1), C, F.D.T.reshape(-1, 1))
    if len(A) <= _MOST_STATES:
        return stacked
    try:
        return truncated(balanced(stacked), _MOST_STATES)
    except np.linalg.LinAlgError:
        return stacked if len(A) <= 3 * _MOST_STATES else None


def _ladder(memory: float, ratio: float) -> list[complex]:
    """Real poles whose time constants grow by about `ratio`. Their mixtures follow a power law."""
    times = np.geomspace(1, max(memory, ratio), 2 + int(math.log(memory, ratio)))
    return list(np.exp(-1 / times))


def _cut_off(spacing: float) -> list[complex]:
    """Poles whose mixtures can drop sharply after `spacing` steps."""
    if spacing <= _LONGEST_DELAY_LINE:
        return [0] * (int(spacing) - 1)
    return list(np.exp((-4 + 6j * np.arange(0.5, 12)) / spacing))


def _resonances(system: Matrices) -> list[complex]:
    """The slowest few of the stable poles that oscillate, one of each pair."""
    if len(system.A) > 3 * _MOST_STATES:
        return []
    poles = np.linalg.eigvals(system.A)
    kept = [pole for pole in poles if np.angle(pole) > 1e-9 and 0.5 < abs(pole) < 1]
    return sorted(kept, key=abs)[-6:]


def _all_pass(pole: complex) -> Matrices:
    """An orthogonal section for a pole and its conjugate. In a chain of them, the states' impulse
    responses are orthonormal (Takenaka and Malmquist), which keeps the search well conditioned."""
    if abs(pole.imag) < 1e-12:
        p, s = pole.real, math.sqrt(1 - pole.real**2)
        whole = np.array([[p, s], [s, -p]])
    else:
        b, c = 2 * pole.real / (1 + abs(pole) ** 2), -(abs(pole) ** 2)
        r, s = math.sqrt(max(1 - b * b, 0)), math.sqrt(1 - c * c)
        whole = np.array([[b, r, 0], [c * r, -b * c, s], [s * r, -b * s, -c]])
    return Matrices(whole[:-1, :-1], whole[:-1, -1:], whole[-1:, :-1], whole[-1:, -1:])


def _best_weights(
    F: Matrices, basis: Matrices, events: Events, steps: int, single: Matrices
) -> Array:
    """The C of ``g = (A, B, C, 1)``, for the A and B of `basis`, that gives the least cost.

    The search starts from `single`, made to fade at the best of several rates.
    """
    order = len(basis.A)
    change = _SquaredChange(basis, events, steps)
    # 1 / g is the basis under the feedback -C, and its output drives F.
    both = np.block([[basis.A, np.zeros((order, len(F.A)))], [np.zeros((len(F.A), order)), F.A]])
    B = np.vstack([basis.B, F.B])

    def log_cost(weights: Array) -> tuple[float, Array]:
        C = np.hstack([-F.D * weights, F.C])
        A = both - B * np.pad(weights, (0, len(F.A)))
        energy, by_A, by_C = _energy_and_slopes(A, B, C, steps - 1)
        energy += float(np.sum(F.D**2))
        if not energy < 1e200:  # The inverse is far from stable, so send the search back.
            return 1e3, weights
        squared, slope = change(weights)
        by_weights = -(B.T @ by_A + F.D.T @ by_C)[0, :order]
        return math.log(squared * energy), slope / squared + by_weights / energy

    # The cost has kinks, at which full BFGS does far better than its limited-memory form.
    scale = 0.1  # Of the first step, which must not leave the filters with a stable inverse.

    def scaled_cost(point: Array) -> tuple[float, Array]:
        value, slope = log_cost(scale * point)
        return value, scale * slope

    starts = [np.zeros(order)]
    if single.D.shape == (1, 1) and single.D.item():
        taps = _states_at(single, change.times) @ single.C[0] / single.D.item()
        for fading in events.spacing * 4.0 ** np.arange(8):
            starts.append(change.nearest(taps * np.exp(-change.times / fading)))
    start = min(starts, key=lambda weights: log_cost(weights)[0])
    options = {"maxiter": 200, "gtol": 1e-4}
    found = scipy.optimize.minimize(
        scaled_cost, start / scale, jac=True, method="BFGS", options=options
    )
    return scale * found.x


class _SquaredChange:
    """The square of the core's `events_gain` and its gradient, from taps sampled in bins."""

    def __init__(self, basis: Matrices, events: Events, steps: int) -> None:
        most, spacing = events
        count = int(math.log(steps, _BIN_GROWTH)) + 2
        edges = np.union1d(np.geomspace(1, steps, count).round(), [0, min(spacing, steps)])
        widths, times = np.diff(edges), (edges[:-1] + edges[1:] - 1) // 2
        self.times, self._widths = times.astype(np.int64), widths
        self._taps = _states_at(basis, self.times)
        # So many events are followed by this many steps, and so many pairs join each two bins.
        fitting = np.minimum(most, (steps - 1 - times) // spacing + 1)[:, None]
        places = np.clip(np.ceil((edges - times[:, None]) / spacing), 1, fitting)
        before = (places - 1) * (fitting - places / 2)
        self._alone, self._pairs = widths * fitting[:, 0], widths[:, None] * np.diff(before)

    def nearest(self, taps: Array) -> Array:
        """The weights that come closest to these taps at the sampled `times`."""
        return (self._widths * taps) @ self._taps

    def __call__(self, weights: Array) -> tuple[float, Array]:
        taps = self._taps @ weights
        taps[0] = 1
        sizes, indices = np.abs(taps), np.arange(len(taps))
        envelope = np.maximum.accumulate(sizes[::-1])[::-1]
        peaks = np.minimum.accumulate(np.where(sizes == envelope, indices, len(taps))[::-1])[::-1]
        earlier = self._pairs @ envelope
        slope = self._alone * sizes + earlier + np.bincount(peaks, sizes @ self._pairs, len(taps))
        squared = sizes @ (self._alone * sizes + 2 * earlier)
        return float(squared), 2 * (slope * np.sign(taps)) @ self._taps


def _states_at(system: Matrices, times: Array) -> Array:
    """The (time, states) impulse response of a system with one input."""
    states, power = np.outer(times > 0, system.B), system.A
    for level in range(int(times.max()).bit_length()):
        moved = (times - 1) >> level & 1 == 1
        states[moved] = states[moved] @ power.T
        power = power @ power
    return states


def _energy_and_slopes(A: Array, B: Array, C: Array, terms: int) -> tuple[float, Array, Array]:
    """The sum of ``|C A^t B|^2`` over t < `terms`, and its derivatives by A and by C.

    A span of steps has a power P of A and a Gramian W, and two spans join as
    ``(P1 P2, W1 + P1 W2 P1')``. The whole is built from the binary digits of `terms`, and the chain
    rule then goes back through the same joins.
    """
    spans, joins = [(A, B @ B.T)], []
    for digit in bin(terms)[3:]:
        if np.abs(spans[-1][0]).max() < 1e-12:
            break
        for second in [len(spans) - 1, 0][: 1 + int(digit)]:
            (P1, W1), (P2, W2) = spans[-1], spans[second]
            joins.append((len(spans) - 1, second))
            spans.append((P1 @ P2, W1 + P1 @ W2 @ P1.T))
    by_power, by_gramian = np.zeros((2, len(spans), *A.shape))
    by_gramian[-1] = C.T @ C
    for joined, (first, second) in reversed(list(enumerate(joins, 1))):
        (P1, _), (P2, W2) = spans[first], spans[second]
        weighted = by_gramian[joined] @ P1
        by_power[first] += by_power[joined] @ P2.T + 2 * weighted @ W2
        by_power[second] += P1.T @ by_power[joined]
        by_gramian[first] += by_gramian[joined]
        by_gramian[second] += P1.T @ weighted
    by_C = 2 * C @ spans[-1][1]
    return float(np.vdot(by_C, C)) / 2, by_power[0], by_C
