"""Rows that are amounts are added, and the clip bounds their sum."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

EXACT = dpc.Budget(1e6, 1e-5)
COLUMNS = {"id": "id", "time": "t", "value": "v"}
QUARTERS = pd.date_range("2025-01-01", periods=12, freq="15min", name="t")
WIDE = pd.DataFrame(np.random.default_rng(0).uniform(-0.2, 1.2, (12, 4)), QUARTERS)
LONG = WIDE.rename_axis(columns="id").stack().rename("v").reset_index()
ALL = {"groups": ["all"], "public_groups": True, "count": 4}


@pytest.mark.parametrize(
    "options",
    [{"window": 1}, {"window": 1, "count": 4}, {"bound": 1, "norm": 1, "count": 4},
     {"window": 1, **ALL}, {"bound": 1, "norm": 1, **ALL}],
)  # fmt: skip
def test_quarter_hours_add_up_to_hours(options, tmp_path):
    dpc.design(dpc.SeriesQuery("1h", clip=(0, 2), combine="sum", **options), EXACT).save(
        tmp_path / "design.json"
    )
    mechanism, wanted = dpc.load(tmp_path / "design.json"), WIDE.resample("h").sum().clip(0, 2)
    group = dict.fromkeys(range(4), "all") if "groups" in options else None
    for data, columns in (WIDE, {}), (LONG, COLUMNS), (dd.from_pandas(LONG, 5), COLUMNS):
        released = mechanism.release(data, timepts=wanted.index, group=group, **columns)
        np.testing.assert_allclose(released.outputs, wanted.sum(axis=1), atol=0.02)


def test_a_device_adds_its_own_rows():
    query = dpc.SeriesQuery("1h", clip=(0, 9), window=1, count=4, combine="sum")
    mechanism, hours = dpc.input_perturbation(query, EXACT), WIDE.resample("h").sum()
    sent = mechanism.device().release(WIDE[[0]], timepts=hours.index)
    np.testing.assert_allclose(sent.outputs, hours[0], atol=0.05)


def test_adding_rows_is_refused_with_a_bound_in_l2():
    with pytest.raises(ValueError, match="give norm=1"):
        dpc.SeriesQuery("1h", bound=1, combine="sum")
    with pytest.raises(ValueError, match="combine must be"):
        dpc.SeriesQuery("1h", clip=(0, 1), window=1, combine="max")


def test_a_design_that_adds_is_another_design():
    mean, total = (
        dpc.design(dpc.SeriesQuery(1, clip=(0, 1), window=1, combine=combine), EXACT)
        for combine in ("mean", "sum")
    )
    with pytest.raises(ValueError, match="another design"):
        total.smooth(mean.release(np.ones((3, 5))))
    assert "combine" not in mean.queries[0]._identity() and "added up" in repr(total)


def test_a_large_table_is_combined_in_pieces_without_loss():
    rng, hours = np.random.default_rng(0), 400
    table = pd.DataFrame(
        {"id": rng.integers(50, size=60_000), "t": rng.uniform(0, hours, 60_000), "v": 1.0}
    )
    query = dpc.SeriesQuery(1, clip=(0, 3), window=1, combine="sum")
    released = dpc.design(query, EXACT).release(table, timepts=range(hours), **COLUMNS)
    wanted = table.groupby(["id", table.t // 1]).v.sum().clip(0, 3).groupby("t").sum()
    np.testing.assert_allclose(released.outputs, wanted, atol=0.05)
