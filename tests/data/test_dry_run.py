"""`Mechanism.check` counts what a release would do, and shows the usual mistakes."""

import control as ct
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dpcontrol as dpc

BUDGET = dpc.Budget(1, 1e-5)
COLUMNS = {"id": "id", "time": "t", "value": "v"}
HOURS = pd.date_range("2025-02-13", periods=24, freq="h", name="t")
WIDE = pd.DataFrame(np.random.default_rng(0).uniform(0, 2, (24, 10)), HOURS)
LONG = WIDE.rename_axis(columns="id").stack().rename("v").reset_index()


def series(**options):
    return dpc.design(dpc.SeriesQuery("1h", clip=(0, 3), window=24, **options), BUDGET)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        pl.from_pandas,
        lambda t: pl.from_pandas(t).lazy(),
        lambda t: dd.from_pandas(t, 3),
    ],
)
def test_each_row_is_counted_once_by_its_cause(convert):
    now, day = HOURS[1], pd.Timedelta("1D")
    table = pd.DataFrame(
        [(1, now, 1.0, "a"), (1, now, 7321.0, "a"), (2, HOURS[2], -2.0, "a"), (None, now, 1.0, "a"),
         (3, now - day, 1.0, "a"), (3, now + day, 1.0, "x"), (3, None, 1.0, "a"),
         (3, now, np.nan, "a"), (3, now, np.inf, "a"), (3, now, 1.0, "x"), (3, now, 1.0, None)],
        columns=["id", "t", "v", "g"],
    )  # fmt: skip
    found = series(groups=["a"]).check(convert(table), timepts=HOURS[:4], group="g", **COLUMNS)
    assert (found.rows, found.used, found.participants, found.refusal) == (11, 3, 2, None)
    assert found.dropped == {
        "no id": 1, "a time that is blank or cannot be read": 1, "before the first step": 1,
        "after the last step": 1, "no reading": 1, "a reading that is not a finite number": 1,
        "in none of the query's groups": 2,
    }  # fmt: skip
    assert found.readings == 2 and "averaged to 2 readings" in repr(found)
    assert found.clipped == {"below": 1, "above": 1}
    assert found.lost == pytest.approx((7318 + 2) / 7324)
    assert list(found.empty_steps) == [HOURS[0], HOURS[3]]
    assert "operator's eyes only" in repr(found) and "732" not in repr(found).replace(",", "")


@pytest.mark.parametrize("count", [None, 10])
@pytest.mark.parametrize("wide", [False, True])
def test_the_usual_mistakes_are_shown(count, wide):
    def doubts(table):
        data, columns = table, COLUMNS
        if wide:
            data, columns = table.pivot(index="t", columns="id", values="v"), {}
        return " ".join(series(count=count).check(data, timepts=HOURS, **columns).doubts)

    assert doubts(LONG) == ""
    for shift in pd.Timedelta("-1D"), pd.DateOffset(years=1):
        assert "right file" in doubts(LONG.assign(t=LONG.t + shift))
    assert "cuts off much" in doubts(LONG.assign(v=LONG.v * 1000))
    assert "fill under 2%" in doubts(LONG.assign(v=LONG.v / 1000))
    assert "all readings are equal" in doubts(LONG.assign(v=1))
    assert "no rows" in doubts(LONG[:120])


def test_a_refusal_is_reported_beside_the_counts():
    found = series(count=10).check(LONG.drop(index=7), **COLUMNS)
    assert "participant 7" in found.refusal and (found.used, found.participants) == (239, 10)
    assert series(count=10).check(LONG.drop(index=7), missing=0, **COLUMNS).refusal is None
    assert "max_count=9" in series(max_count=9).check(LONG, timepts=HOURS, **COLUMNS).refusal
    with pytest.raises(ValueError, match="its columns are"):
        series().check(LONG, timepts=HOURS, **COLUMNS | {"value": "kwh"})


def test_amounts_are_clipped_as_sums():
    found = series(combine="sum").check(pd.concat([LONG, LONG]), timepts=HOURS, **COLUMNS)
    assert (found.used, found.clipped["above"]) == (480, (LONG.v > 1.5).sum())
    assert found.lost == pytest.approx(1 - (2 * LONG.v).clip(0, 3).sum() / (2 * LONG.v).sum())


def test_arrays_and_lists_of_queries():
    queries = [dpc.FilterQuery(ct.tf(1, 1, 1), bound=1, count=2, clip=c) for c in ((0, 1), None)]
    data = np.array([[0.5, 2, np.nan], [0.5, 1, np.nan]])
    first, second = dpc.design(queries, BUDGET).check([data, da.from_array(data, 1)], missing=0)
    assert (first.used, first.dropped, first.lost) == (4, {"no reading": 2}, 0.25)
    assert (second.used, second.lost, list(second.empty_steps)) == (4, 0, [2])
