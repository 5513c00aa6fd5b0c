"""`design` says where a pure budget would have less error, and keeps its choice."""

import control as ct
import pytest

import dpcontrol as dpc

USUAL = dpc.Budget(1, 1e-5)
TOTAL = dpc.FilterQuery(ct.tf([1, 0], [1, -1], dt=True), bound=1, norm=1)


@pytest.mark.parametrize(
    ("query", "options", "rmse"),
    [
        (dpc.SeriesQuery(1, bound=1, norm=1), {}, "1.414"),
        (dpc.SeriesQuery(1, clip=(0, 1), window=6, count=4), {}, "8.485"),
        (dpc.SeriesQuery(1, clip=(0, 1), window=1, count=4), {"trusted": False}, "2.828"),
        (dpc.SeriesQuery(1, clip=(0, 1), window=1, count=4), {"servers": 2}, "2"),
        (TOTAL, {"horizon": 8}, "4"),
    ],
)
def test_it_is_said_where_laplace_noise_is_smaller(query, options, rmse, tmp_path):
    mechanism = dpc.design(query, USUAL, **options)
    assert mechanism.budget == USUAL and mechanism.rmse > float(rmse)
    mechanism.save(tmp_path / "design.json")
    for each in mechanism, dpc.load(tmp_path / "design.json"):
        assert f"pure budget = Budget(1, 0) would have less error, an RMSE of {rmse}" in str(each)


@pytest.mark.parametrize(
    ("query", "budget", "horizon"),
    [
        (dpc.SeriesQuery(1, clip=(0, 1), window=7, count=4), USUAL, None),
        (dpc.SeriesQuery(1, bound=1), USUAL, None),
        (dpc.SeriesQuery(1, bound=1, norm=1), dpc.Budget(1, 0), None),
        (TOTAL, USUAL, 100),
    ],
)
def test_it_is_not_said_elsewhere(query, budget, horizon):
    assert "pure" not in str(dpc.design(query, budget, horizon=horizon))
