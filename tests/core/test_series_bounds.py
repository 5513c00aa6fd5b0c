"""The bounds of a series, against every pair of extreme behaviours in exact fractions."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.core.certificate import Source
from dpcontrol.core.contributions.series import SeriesRule, Window
from dpcontrol.core.gate import Gate
from dpcontrol.core.systems import Matrices, static

CLIPS = [(0, 3), (-1, 1), (2, 5), (-7, -0.1), (-0.3, 0.7), (0.1, 1e9 / 7), (1e15, 1e15 + 0.375)]
FORMS = [
    {"statistic": statistic, "count": count, "groups": groups}
    for statistic in ("sum", "mean", "count")
    for count in (None, 4)
    for groups in (None, ["a"], ["a", "b", "c"])
    if (statistic, count, groups) != ("count", 4, None)
]


def bound_of(query, norm, prefilter, horizon=None):
    return query._window_rule(query.window).sensitivity(prefilter, None, norm, horizon)


def behaviours(query, clip, gains):
    """All that a participant can send at one step, after the gains, for the extreme readings."""
    low, high = clip
    readings = [-1e300, low, math.nextafter(low, high), 0.0, (low + high) / 2, high, 1e300]
    readings += [math.nan, -math.inf] * (query.count is None)
    groups = [0] if query.groups is None else range(-1, len(query.groups))
    values, where = zip(*itertools.product(readings, groups), strict=True)
    sent = query.rule.signals(np.array([values]), np.array([where]))[0].T
    assert (
        (query._window_rule(1).sent_range[0] <= sent)
        & (sent <= query._window_rule(1).sent_range[1])
    ).all()
    return {
        tuple(Fraction(x) * Fraction(g) for x, g in zip(row, gains, strict=True)) for row in sent
    }


def largest_changes(signals):
    """The largest l1 distance and squared l2 distance between two of `signals`."""
    changes = [
        [abs(x - y) for x, y in zip(*pair, strict=True)]
        for pair in itertools.combinations(signals, 2)
    ]
    return max(map(sum, changes)), max(sum(x * x for x in change) for change in changes)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_bounds_are_safe_and_reached(form):
    for clip, pure in itertools.product(CLIPS, (False, True)):
        query = dpc.SeriesQuery(1, clip=clip, window=7, **form)
        prefilter = query._prefilter(dpc.Budget(1, 0 if pure else 1e-5))
        l1, squared = largest_changes(behaviours(query, clip, np.diag(prefilter.D)))
        assert 1 <= Fraction(bound_of(query, 1, prefilter)) / (7 * l1) < 1 + 1e-14
        assert 1 <= Fraction(bound_of(query, 2, prefilter)) ** 2 / (7 * squared) < 1 + 1e-14


def test_changes_add_up_over_steps_that_are_not_consecutive():
    query = dpc.SeriesQuery(1, clip=(1, 2), window=2, groups=["a", "b"])
    options = [(math.nan, 0), (1, 0), (2, 0), (2, 1)]
    tracks = np.array(list(itertools.product(options, repeat=3)))
    sent = query.rule.signals(tracks[:, :, 0], tracks[:, :, 1].astype(int))
    changes = np.abs(sent[:, None] - sent)
    adjacent = changes[changes.any(axis=2).sum(axis=2) <= 2]
    assert (adjacent**2).sum(axis=(1, 2)).max() == 16 == pytest.approx(query.sensitivity() ** 2)
    identity = static(np.eye(2))
    assert adjacent.sum(axis=(1, 2)).max() == bound_of(query, 1, identity) == 8
    assert bound_of(query, 1, identity, 1) == 4


def test_unequal_gains_are_covered():
    rng = np.random.default_rng(0)
    query = dpc.SeriesQuery(1, clip=(-1, 4), window=1, statistic="mean", groups=[1, 2, 3])
    for gains in rng.normal(size=(10, 6)):
        l1, squared = largest_changes(behaviours(query, (-1, 4), gains))
        assert l1 <= bound_of(query, 1, static(np.diag(gains)))
        assert squared <= Fraction(bound_of(query, 2, static(np.diag(gains)))) ** 2


@pytest.mark.parametrize(
    "prefilter",
    [
        static(np.ones((2, 2))),
        static(np.array([[1.0, 0.0]])),
        static(np.diag([1.0, 0.0]) + np.eye(2, k=-1)),
        Matrices(np.eye(1) / 2, np.ones((1, 2)), np.ones((2, 1)), np.eye(2)),
    ],
)
def test_other_prefilters_are_refused(prefilter):
    source = Source(prefilter, Window(SeriesRule(0, 1, groups=2), 3, 5, hidden=False))
    with pytest.raises(dpc.DesignError, match="scales each signal"):
        Gate([source], dpc.Budget(1, 1e-5), None)


def test_the_number_present_costs_no_noise_where_it_can_be_free():
    mean = dpc.SeriesQuery(1, clip=(0, 25), window=4, statistic="mean")
    assert mean.ratio == pytest.approx((12.5, math.sqrt(3) * 12.5))
    assert mean.sensitivity() == pytest.approx(50)
    prefilter = mean._prefilter(dpc.Budget(1, 0))
    ratio = mean.ratio[0], mean.ratio[1] * prefilter.D[1, 1]
    assert bound_of(mean, 1, prefilter) == pytest.approx(100)
    assert ratio == pytest.approx((12.5, prefilter.D[1, 1] * mean.ratio[1]))
    grouped = dpc.SeriesQuery(1, clip=(0, 25), window=4, statistic="mean", groups=["a", "b"])
    assert grouped.sensitivity() == pytest.approx(50)
