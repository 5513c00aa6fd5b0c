"""What is left of a window's guarantee over a longer time."""

import re

import control as ct
import pytest

import dpcontrol as dpc


def design(window, budget, **options):
    return dpc.design(dpc.SeriesQuery("15min", clip=(0, 3), window=window), budget, **options)


@pytest.mark.parametrize("delta", [1e-5, 0])
@pytest.mark.parametrize("window", ["1W", "365D", 500])
def test_it_is_the_budget_at_which_the_longer_window_has_the_same_noise(window, delta):
    daily = design("1D", dpc.Budget(1, delta))
    epsilon = daily.epsilon_at(delta, window=window)
    assert design(window, dpc.Budget(epsilon, delta)).sigma == pytest.approx(daily.sigma, rel=1e-5)
    assert daily.delta_at(epsilon, window=window) <= delta * (1 + 1e-6)


def test_a_habit_of_a_year_and_the_description():
    daily = design("1D", dpc.Budget(1, 1e-5))
    assert daily.epsilon_at(1e-5, window="365D") == pytest.approx(34, abs=0.5)
    assert daily.epsilon_at(1e-5, window="1h") == daily.epsilon_at(1e-5)
    told = re.search("over one week, epsilon = (.*); over one year, epsilon = (.*)", repr(daily))
    for figure, window in zip(told.groups(), ["1W", "365D"], strict=True):
        assert 1 <= float(figure) / daily.epsilon_at(1e-5, window=window) < 1.01
    steps = dpc.design(dpc.SeriesQuery(True, clip=(0, 1), window=3), dpc.Budget(0.5, 0))
    assert "over 30 steps, epsilon = 5; over 300 steps, epsilon = 50" in repr(steps)


def test_nothing_lasts_beyond_the_horizon():
    assert design(4, dpc.Budget(1, 0), horizon=12).epsilon_at(0, window=99) == pytest.approx(3)


def test_a_bound_has_no_window():
    total = dpc.design(dpc.FilterQuery(ct.tf(1, 1, True), bound=1), dpc.Budget(1, 1e-5))
    with pytest.raises(ValueError, match="deviation="):
        total.epsilon_at(1e-5, window=10)
