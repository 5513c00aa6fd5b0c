"""Means and sums of a step's rows, against exact fractions."""

from fractions import Fraction

import control as ct
import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc
from dpcontrol.core import gate
from dpcontrol.core.errors import PrivateRefusalError
from dpcontrol.core.sums.rows import RowRule

exact = np.vectorize(Fraction, otypes=[object])
BUDGET, COLUMNS = dpc.Budget(1, 1e-5), {"id": "id", "time": "t", "value": "v"}


@pytest.mark.parametrize("combine", ["mean", "sum"])
@pytest.mark.parametrize("clip", [None, (-0.7, 1e3 / 7)])
@pytest.mark.parametrize("decades", [0, 8, 250])
def test_a_value_and_its_residual_are_all_but_exact(combine, clip, decades):
    generator = np.random.default_rng(decades)
    counts = generator.choice([1, 2, 3, 7, 64, 300], 40)
    rows = generator.normal(size=counts.sum()) * 10.0 ** generator.uniform(
        -decades, decades, counts.sum()
    )
    rows[1::3] = -rows[: len(rows[1::3]) * 3 : 3]  # The largest rows often cancel.
    starts = np.cumsum(counts) - counts
    rule = RowRule(clip and np.array(clip)[:, None], combine)
    high, low = rule.apply(rows[:, None], starts)
    for own, value, residual in zip(np.split(rows, starts[1:]), high[:, 0], low[:, 0], strict=True):
        truth = sum(exact(own.clip(*clip) if clip and combine == "mean" else own))
        truth /= len(own) if combine == "mean" else 1
        truth = min(max(truth, Fraction(clip[0])), Fraction(clip[1])) if clip else truth
        assert abs(Fraction(value) + Fraction(residual) - truth) <= abs(truth) / 2**102
        assert abs(residual) <= abs(value) / 2**53
        shuffled = rule.apply(generator.permutation(own)[:, None], np.zeros(1, int))
        assert np.ravel(shuffled).tolist() == [value, residual]


def test_the_largest_doubles_do_not_overflow():
    rows = np.array([[1.7e308], [1.7e308], [5e-324], [-1.7e308]])
    assert np.isfinite(RowRule().apply(rows, np.array([0, 2]))).all()


CAR = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)
QUERIES = {
    "readings": (dpc.FilterQuery(ct.tf(1, 1, 1), bound=1e-3), {}),
    "owners": (dpc.StateQuery(CAR, [[0, 1]], bound=1e-3, owners=[[0]]), {}),
    "varying": (dpc.StateQuery(CAR, [[0, 1]], bound=1e-3, presence="varying", max_count=1), {}),
    "devices": (
        dpc.StateQuery(CAR, [[0, 1]], bound=1e-3, presence="varying", max_count=1),
        {"local": True},
    ),
}


def three_rows_a_step(rows, steps):
    times = (np.array(steps)[:, None] + [0, 0.25, 0.5]).ravel()
    return pd.DataFrame({"id": 0, "t": times, "v": np.tile(rows, len(steps))})


@pytest.mark.parametrize("name", QUERIES)
def test_a_mean_amplifies_no_rounding_on_any_route(name, monkeypatch, tmp_path):
    """As doubles, these two means of about 1e9 lie 1e-7 apart. In truth it is 1e-12."""
    query, options = QUERIES[name]
    postfilter = None if name == "readings" else "kalman"
    mechanism, seen = dpc.Mechanism(query, BUDGET, 1, postfilter, **options), []

    def record(values, *_):
        seen.append(exact(values).sum(axis=0))
        return np.zeros(values.shape[1:])

    monkeypatch.setattr(gate, "add_noise", record)
    midway = 3 * np.spacing(1e9) / 2
    for small in (midway - 1.5e-12, midway + 1.5e-12):
        stream = mechanism.stream()
        for steps in ([0, 1], [2, 3]):  # Lagged readings reach across a checkpoint.
            table = three_rows_a_step([2e9, small, 1e9], steps)
            stream.release(table, timepts=steps, **COLUMNS)
            stream.checkpoint(path := tmp_path / f"{small}.json")
            stream = mechanism.stream(resume=path)
    change = (np.hstack(seen[2:]) - np.hstack(seen[:2])).astype(float)
    np.testing.assert_allclose(change, 0 if name == "varying" else 1e-12, atol=1e-15)


def test_a_nonlinear_system_takes_only_means_that_doubles_hold_closely_enough():
    same = ct.nlsys(None, lambda t, x, u, _: u, inputs=1, outputs=1, dt=1)
    mechanism = dpc.design(dpc.NonlinearQuery(same, gain=1, bound=1), dpc.Budget(1e6, 0.1))
    released = mechanism.release(three_rows_a_step([0.1, 0.2, 7], [0]), timepts=[0], **COLUMNS)
    assert released.outputs == pytest.approx([7.3 / 3], abs=0.01)
    with pytest.raises(PrivateRefusalError, match="mean of rows that is too large"):
        mechanism.release(three_rows_a_step([1e10, 0.1, 0], [0]), timepts=[0], **COLUMNS)
