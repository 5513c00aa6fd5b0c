"""Bands cover 95% under either noise, and keep to a series' public range."""

import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dpcontrol as dpc

USUAL, PURE = dpc.Budget(1, 1e-5), dpc.Budget(1, 0)


def ends(response):
    """Of the first output's band, from the table."""
    table = response.to_pandas()
    return [table.filter(like=end).iloc[:, 0].to_numpy() for end in ("_lower", "_upper")]


def drawn(response):
    """The lowest and the highest point of that band in the plot."""
    plt.figure()
    heights = response.plot().axes[0, 0].collections[0].get_paths()[0].vertices[:, 1]
    plt.close("all")
    return heights.min(), heights.max()


@pytest.mark.parametrize(
    ("budget", "taps", "most"),
    [(USUAL, 1, 0.953), (PURE, 1, 0.953), (PURE, 2, 0.96), (PURE, 20, 0.97)],
)
def test_a_band_covers_95_percent(budget, taps, most):
    query = dpc.FilterQuery(ct.tf(np.ones(taps), np.eye(1, taps)[0], True), bound=1, norm=1)
    released = dpc.two_stage(query, budget).release(np.zeros((1, 100_000)), rng=0)
    lower, upper = ends(released)
    assert 0.947 < np.mean((lower <= 0) & (upper >= 0)) < most


def test_the_plot_and_a_pickle_have_the_tables_band():
    query = dpc.FilterQuery(ct.tf(1, 1, True), bound=1, norm=1)
    released = dpc.design(query, PURE).release(np.zeros((1, 20)), rng=0)
    lower, upper = ends(pickle.loads(pickle.dumps(released)))
    np.testing.assert_allclose(upper - lower, 2 * np.log(20), rtol=1e-4)
    assert drawn(released) == pytest.approx((lower.min(), upper.max()))


@pytest.mark.parametrize(
    ("options", "low", "high"),
    [
        ({"statistic": "count"}, 0, np.inf),
        ({"statistic": "mean"}, 1, 3),
        ({"count": 2}, 2, 6),
        ({"window": None, "bound": 1, "count": 2, "clip": (None, 1)}, -np.inf, 2),
    ],
)
def test_every_band_of_a_series_keeps_to_its_range(options, low, high):
    mechanism = dpc.design(dpc.SeriesQuery(1, **{"clip": (1, 3), "window": 2, **options}), USUAL)
    released = mechanism.release(np.ones((2, 42)), rng=0)
    for response in released, mechanism.smooth(released), mechanism.forecast(released, 5):
        lower, upper = ends(response)
        assert low <= lower.min() and upper.max() <= high
        assert low == lower.min() or upper.max() == high
        assert drawn(response) == pytest.approx((lower.min(), upper.max()))
    lower, upper = ends(mechanism.total(released, 4))
    steps = np.array([4] * 10 + [2])
    assert (low * steps <= lower).all() and (upper <= high * steps).all()
    assert (lower == low * steps).any() or (upper == high * steps).any()
