"""The bounds for several spaced events, against brute force and closed forms."""

import itertools
import math
from fractions import Fraction

import control as ct
import numpy as np
import pytest
import scipy.signal

from dpcontrol.core.gains.bounds import response_of
from dpcontrol.core.gains.events import Events, absolute_events_gain, events_gain
from dpcontrol.core.systems import Matrices, float_matrices, static

ONE = np.eye(1)


def fir(taps):
    return float_matrices(ct.tf(taps, np.eye(1, len(taps))[0], True))


def first_order(pole):
    return Matrices(pole * ONE, ONE, pole * ONE, ONE)


def bounds(system, horizon, most, spacing):
    """In l1 and in l2."""
    problem = system, np.eye(system.D.shape[1]), horizon
    events = Events(most, spacing)
    return absolute_events_gain(*problem, events), events_gain(
        *problem, events, response_of(*problem)
    )


def worst(system, steps, most, spacing):
    """The largest l1 and l2 norms over all times, inputs and signs of the events."""
    A, B, C, D = system
    taps = np.array([D, *(C @ np.linalg.matrix_power(A, t) @ B for t in range(steps - 1))])
    moves = []
    for time in range(steps):
        late = np.concatenate([0 * taps[:time], taps[: steps - time]]).reshape(-1, D.shape[1]).T
        moves.append(np.vstack([late, -late]))
    found = np.zeros(2)
    for count in range(1, most + 1):
        for times in itertools.combinations(range(steps), count):
            if (np.diff(times) >= spacing).all():
                sums = moves[times[0]]
                for time in times[1:]:
                    sums = (sums[:, None] + moves[time]).reshape(-1, sums.shape[1])
                found = np.maximum(found, [np.linalg.norm(sums, p, axis=1).max() for p in (1, 2)])
    return found


@pytest.mark.parametrize("seed", range(60))
def test_no_pattern_of_any_signs_passes_the_bounds(seed):
    rng = np.random.default_rng(seed)
    steps, most, spacing = (int(rng.integers(*ends)) for ends in [(2, 11), (2, 5), (1, 5)])
    if seed % 2:
        system = fir(np.append(1, rng.normal(size=6) * (rng.random(6) < 0.6)))
    else:
        inputs, outputs = rng.integers(1, 3, 2)
        shapes = [(3, 3), (3, inputs), (outputs, 3), (outputs, inputs)]
        A, B, C, D = (rng.normal(size=shape) for shape in shapes)
        system = Matrices(A * rng.uniform(0.3, 1.2) / abs(np.linalg.eigvals(A)).max(), B, C, D)
    truth = worst(system, steps, most, spacing)
    found = np.array(bounds(system, steps, most, spacing))
    assert (truth <= found).all() and (found <= most * truth * (1 + 1e-6)).all()
    assert (truth <= bounds(system, None, most, spacing)).all()


@pytest.mark.parametrize(("most", "spacing"), [(2, 1), (3, 2), (4, 3), (5, 1), (7, 4), (3, 20)])
@pytest.mark.parametrize("system", [first_order(0.8), first_order(1), fir([3, 2, 2, 1, 0.5])])
def test_falling_taps_are_bounded_exactly(system, most, spacing):
    assert bounds(system, 10, most, spacing) == pytest.approx(worst(system, 10, most, spacing))


def test_events_that_come_late_can_do_more_than_those_that_come_early():
    """Events at 0, 3 and 6 give 6, and those at 0, 4 and 8 give 10."""
    system = fir([1, 0, 0, 0, 1])
    assert worst(system, 13, 3, 3)[1] ** 2 == pytest.approx(10)
    assert bounds(system, 13, 3, 3)[1] ** 2 == pytest.approx(10)


@pytest.mark.parametrize("length", [4, 100])
def test_taps_that_end_within_the_spacing_never_overlap(length):
    taps = np.random.default_rng(0).normal(size=length)
    wanted = 9 * np.abs(taps).sum(), 3 * np.linalg.norm(taps)
    assert bounds(fir(taps), None, 9, length) == pytest.approx(wanted)


def test_an_all_pass_filter_adds_nothing():
    system = float_matrices(ct.tf([-0.9, 1], [1, -0.9], True))
    assert bounds(system, None, 16, 1)[1] == pytest.approx(4, rel=1e-5)


def test_a_matrix_takes_its_worst_column_each_time():
    assert bounds(static(np.array([[1.0, -3], [5, 4]])), None, 4, 7) == pytest.approx(
        (28, 2 * math.sqrt(26))
    )


@pytest.mark.parametrize(("pole", "horizon"), [(0.999, None), (0.99999, 300_000), (1, 300_000)])
def test_long_responses(pole, horizon):
    events = np.zeros(300_000)
    events[: 50 * 700 : 700] = 1
    output = scipy.signal.lfilter([1], [1, -pole], events)
    ratios = np.divide(
        bounds(first_order(pole), horizon, 50, 700), [output.sum(), math.hypot(*output)]
    )
    assert (ratios >= 1).all() and (ratios < 1 + 1e-5).all()


@pytest.mark.parametrize("size", [1e-100, 1.0, 1e150])
def test_rounding_goes_upward(size):
    taps = size / np.arange(3.0, 43.0)
    exact = [Fraction(tap) for tap in taps]
    output = [sum(exact[t - at] for at in (0, 3, 6) if 0 <= t - at < 40) for t in range(46)]
    in_l1, in_l2 = map(Fraction, bounds(fir(taps), None, 3, 3))
    assert 1 <= in_l1 / sum(output) < 1 + 1e-8
    assert 1 <= in_l2**2 / sum(each**2 for each in output) < 1 + 1e-8


def test_an_unstable_filter_needs_a_horizon():
    assert bounds(first_order(1), None, 2, 5) == (math.inf, math.inf)
