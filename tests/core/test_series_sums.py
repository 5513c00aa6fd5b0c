import tracemalloc
from fractions import Fraction

import dask.array as da
import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.core.contributions.base import Delivery
from dpcontrol.data.arrays import Recording
from dpcontrol.data.blocks import RecordedBlock

CLIP = (-0.3, 2.9)
FORMS = [
    {"statistic": statistic, "count": count, "groups": groups}
    for statistic in ("sum", "mean", "count")
    for count in (None, 700)
    for groups in (None, ["a", "b", "c"])
    if (statistic, count, groups) != ("count", 700, None)
]


def intake_of(query, budget):
    return dpc.design(query, budget)._gate.intakes[0]


def sender_of(query, budget):
    """A function that adds a recording to totals, as the gate does."""
    mechanism = dpc.design(query, budget)
    gate, (schema,) = mechanism._gate, mechanism._pipeline.schemas

    def send(recording, fill, totals):
        delivery = Delivery(RecordedBlock(recording, schema), fill, 0)
        gate.sources[0].contribution.send(None, delivery, gate.intakes[0], totals)

    return send


def totals_of(query, budget, values, groups=None, fill=None):
    totals = np.zeros((2, query.width, values.shape[2]))
    if groups is not None:
        groups = np.broadcast_to(groups, (len(values), groups.shape[1]))
    sender_of(query, budget)(Recording(values, groups=groups), fill, totals)
    return totals


def exactly(totals):
    return np.vectorize(Fraction)(totals).sum(axis=0)


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.parametrize("delta", [1e-5, 0])
def test_totals_are_those_of_the_certified_sum_of_what_is_sent(form, delta):
    rng, budget = np.random.default_rng(0), dpc.Budget(1, delta)
    query = dpc.SeriesQuery(1, clip=CLIP, window=3, **form)
    values = rng.normal(1, 2, (700, 1, 9))
    groups = query.groups and rng.integers(0 if query.count else -1, 3, (700, 9))
    if query.count is None:
        values[rng.random(values.shape) < 0.3] = np.nan
    signals, expected = query.rule.signals(values[:, 0], groups), np.zeros((2, query.width, 9))
    assert intake_of(query, budget).add(signals, expected)
    for data in values, da.from_array(values, (301, 1, 4)):
        assert (exactly(totals_of(query, budget, data, groups)) == exactly(expected)).all()

    member = (0 if groups is None else groups) == np.arange(len(query.labels))[:, None, None]
    member = member & ~np.isnan(values[:, 0])
    sums, numbers = np.nansum(member * values[:, 0].clip(*CLIP), axis=1), member.sum(axis=1)
    found = expected.sum(axis=0) * query.scale
    if query.ratio:
        found = query.ratio[0] + found[::2] / found[1::2] * query.ratio[1]
    wanted = {"sum": sums, "count": numbers, "mean": sums / numbers}[query.statistic]
    np.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("groups", [None, ["a", "b"]])
def test_remainders_of_one_sign_add_up_exactly(budget, groups):
    """Each reading lies almost half a coarse step from the grid, and ends in one fine step."""
    query = dpc.SeriesQuery(1, clip=(0, 100), window=1, groups=groups)
    intake = intake_of(query, budget)
    coarse, fine = (step / (1.5 * 2.0**52) for step in intake.grids[0])
    reading, count = coarse / 2 - fine, 100_001
    totals = totals_of(
        query, budget, np.full((count, 1, 1), reading), groups and np.zeros((1, 1), int)
    )
    assert exactly(totals)[0, 0] == count * Fraction(reading)


def test_a_tile_may_start_late(budget):
    query = dpc.SeriesQuery(1, clip=(0, 4), window=1, statistic="mean")
    totals, present = np.zeros((2, 2, 4)), np.zeros(4)
    tile, intake = np.array([[1.0, np.nan], [9.0, 3.0]]), intake_of(query, budget)
    query.rule.add(tile, None, 2, intake, totals, present)
    assert (totals.sum(axis=0)[0].tolist(), present.tolist()) == ([0, 0, 1, 1], [0, 0, 2, 1])
    with pytest.raises(ValueError, match="do not fit"):
        query.rule.add(tile, None, 3, intake, totals, present)


def test_with_hidden_presence_no_reading_is_refused(budget):
    query = dpc.SeriesQuery(1, clip=(1, 3), window=1)
    odd = np.array([np.inf, "word", None, 2**70, -1e308, np.nan, 2], dtype=object)[:, None, None]
    assert totals_of(query, budget, odd).sum() == 3 + 1 + 2
    assert not totals_of(query, budget, np.empty((0, 1, 4))).any()
    with pytest.raises(ValueError, match="leave missing= out"):
        totals_of(query, budget, odd, fill=np.ones(1))


def test_max_count_limits_each_step_and_not_the_roster(budget):
    query = dpc.SeriesQuery(1, window=1, statistic="count", max_count=2)
    values = np.where(np.eye(5), 1.0, np.nan)[:, None]
    values[0] = 1
    assert totals_of(query, budget, values).sum(axis=0).tolist() == [[1, 2, 2, 2, 2]]
    values[1] = 1
    for data in values, da.from_array(values, 1):
        with pytest.raises(ValueError, match="max_count=2"):
            totals_of(query, budget, data)


@pytest.mark.parametrize("groups", [None, ["a", "b"]])
def test_with_a_fixed_count_a_gap_needs_a_fill(budget, groups):
    query = dpc.SeriesQuery(1, clip=(0, 3), window=1, count=2, groups=groups)
    values, where = np.array([[[1, 1]], [[np.nan, 2]]]), groups and np.array([[0], [1]])
    with pytest.raises(ValueError, match="participant 1 at step 0 is missing"):
        totals_of(query, budget, values, where)
    totals = totals_of(query, budget, values, where, np.array([7.0])).sum(axis=0)
    assert totals.tolist() == ([[1, 1], [3, 2]] if groups else [[4, 3]])


def test_a_total_is_summed_as_it_is(budget):
    query, values = dpc.SeriesQuery(1, bound=1, norm=1), np.array([[[5.0, -2e3]]])
    assert totals_of(query, budget, values).sum(axis=0).tolist() == [[5, -2e3]]


def test_many_groups_take_no_dense_array(budget):
    query = dpc.SeriesQuery(1, clip=(0, 1), window=1, groups=range(300))
    values, groups = np.ones((3000, 1, 50)), np.arange(3000)[:, None] % 300
    send, totals = sender_of(query, budget), np.zeros((2, 300, 50))
    totals_of(query, budget, values[:1], groups[:1])  # Compiles.
    tracemalloc.start()
    send(Recording(values, groups=groups), None, totals)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (totals.sum(axis=0) == 10).all() and peak < 10 * values.nbytes
