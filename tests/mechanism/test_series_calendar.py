"""Seasons and totals of a series follow the local calendar."""

import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

BUDGET = dpc.Budget(1, 1e-5)


def in_noise(dt, sigma=1.0, **options):
    return dpc.design(dpc.SeriesQuery(dt, bound=sigma / BUDGET.noise_multiplier, **options), BUDGET)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def rush_hour(times):
    times = pd.DatetimeIndex(times)
    return 5 + 20 * np.exp(-((np.asarray(times.hour + times.minute / 60) - 8) ** 2))


@pytest.mark.parametrize("start", ["2025-03-01", "2025-09-27 02:30"])
@pytest.mark.parametrize("zone", ["Europe/Zurich", "Australia/Lord_Howe"])
def test_a_daily_season_follows_the_clock_change(start, zone, tmp_path):
    times = pd.date_range(start, periods=42 * 48, freq="30min", tz=zone)
    change = np.flatnonzero(np.diff([time.utcoffset() for time in times]))[0]
    after, truth = np.s_[change : change + 96], rush_hour(times)
    table, mechanism = pd.DataFrame(truth, times), in_noise("30min", seasons=["1D"])
    released = mechanism.release(table, rng=0)
    assert rms((released.outputs - truth)[after]) < 0.6
    assert rms((mechanism.smooth(released).outputs - truth)[after]) < 0.6

    stream = mechanism.stream(rng=0)
    stream.release(table[:change])
    assert rms(stream.forecast(96).outputs - truth[after]) < 0.6
    parts = [stream.release(table[step : step + 1]).outputs for step in range(change, change + 3)]
    stream.checkpoint(tmp_path / "state.json")
    parts.append(mechanism.stream(resume=tmp_path / "state.json").release(table[change + 3 :]).y[0])
    np.testing.assert_array_equal(np.hstack(parts), released.outputs[change:])


@pytest.mark.parametrize("season", ["1W", 5])
def test_a_week_of_business_days_is_five_steps(season):
    days = pd.bdate_range("2024-01-03", periods=310)
    truth = 50 + np.array([9.0, 1, -3, 0, -7])[days.day_of_week] + 0.05 * np.arange(310)
    mechanism = in_noise("1D", seasons=[season])
    released = mechanism.release(pd.DataFrame(truth, days)[:300], rng=0)
    assert rms((released.outputs - truth[:300])[100:]) < 0.55
    assert rms(mechanism.forecast(released, 10).outputs - truth[300:]) < 0.6


@pytest.mark.parametrize("period", ["1h", "6h", "1D", "1W", "MS", "QS", pd.Timedelta(days=2)])
def test_periods_are_those_of_pandas(period):
    times = pd.date_range("2025-09-25 05:00", periods=2000, freq="30min", tz="Europe/Zurich")
    series = pd.Series(np.random.default_rng(0).random(2000), times)
    if period not in ("1h", "1D", "1W", "MS", "QS"):  # pandas keeps these to UTC.
        series = series.tz_localize(None)
    wanted, mechanism = series.resample(period).sum(), in_noise("30min", 1e-6)
    released = mechanism.release(pd.DataFrame(series.to_numpy(), times), rng=0)
    totals = mechanism.total(released, period)
    np.testing.assert_allclose(totals.outputs, wanted, atol=1e-3)
    assert totals.to_pandas()["time"][0] == times[0]


@pytest.mark.parametrize("size", [0.05, 1, 100])
@pytest.mark.parametrize("delta", [1e-5, 0])
def test_totals_beat_the_channel_and_their_bands_are_true(size, delta):
    walk = np.random.default_rng(0).normal(size=1210).cumsum() / 60
    truth = size * np.exp(walk + np.sin(np.arange(1210) * np.pi / 12))
    query = dpc.SeriesQuery("1h", bound=1, norm=1, clip=(0, None), seasons=["1D"])
    mechanism, found = dpc.design(query, dpc.Budget(1, delta)), []
    for seed in range(10):
        released = mechanism.release(truth, rng=seed)
        totals, starts = mechanism.total(released, "1D"), np.arange(0, 1210, 24)
        noise = np.add.reduceat(released.channel[0] - truth, starts)
        found.append((totals.outputs - np.add.reduceat(truth, starts), totals.std, noise))
    errors, std, noise = np.swapaxes(found, 0, 1)
    assert rms(errors) < (1.001 if size > 1 else 0.97) * rms(noise)
    assert np.mean(np.abs(errors) < 1.96 * std) > 0.9
    if size >= 1:  # The limit at zero cuts the errors of fainter totals, which std does not count.
        assert rms(std) < 1.4 * rms(errors)
    assert mechanism.total(released, pd.offsets.Day()).y.tolist() == totals.y.tolist()
    assert mechanism.total(released, 24).y.tolist() == totals.y.tolist()


def test_totals_far_below_the_noise_gain_from_the_learned_steps_at_once():
    mechanism = dpc.design(dpc.SeriesQuery("1h", bound=1, norm=1, clip=(0, None)), BUDGET)
    releases = [mechanism.release(np.zeros(400), rng=seed) for seed in range(10)]
    # The last period is cut short, so nothing is learned of it as a period.
    totals = [mechanism.total(released, 9) for released in releases]
    errors, std = np.array([(each.outputs[-1], each.std[-1]) for each in totals]).T
    assert rms(errors) < rms(std) < 0.5 * mechanism.rmse * np.sqrt(4)


def test_the_description_gives_the_error_of_one_group():
    query = dpc.SeriesQuery(1, bound=1, norm=1, groups=list("abcd"), public_groups=True)
    assert "4 outputs; each has 1.414" in str(dpc.design(query, dpc.Budget(1, 0)))


def test_totals_of_groups_and_of_means():
    readings, group = np.full((40, 50), 2.0), ["a"] * 10 + ["b"] * 30
    for statistic, wanted in ("sum", [[20], [60]]), ("mean", [[2], [2]]):
        query = dpc.SeriesQuery(1, clip=(0, 3), window=1, groups=["a", "b"], statistic=statistic)
        mechanism = dpc.design(query, dpc.Budget(1e5, 1e-5))
        totals = mechanism.total(mechanism.release(readings, group=group, rng=0), 20)
        np.testing.assert_allclose(totals.y, np.multiply(wanted, [20, 20, 10]), rtol=0.01)
        assert totals.time.tolist() == [0, 20, 40] and totals.output_labels == ["a", "b"]


@pytest.mark.parametrize(
    ("period", "cause"), [("MS", "dates"), ("90min", "whole"), (0, "period"), ("soon", "period")]
)
def test_bad_periods_are_named(period, cause):
    mechanism = in_noise("1h")
    released = mechanism.release(np.ones(10), rng=0)
    with pytest.raises(ValueError, match=cause):
        mechanism.total(released, period)
    with pytest.raises(ValueError, match="bare array"):
        mechanism.total(released.outputs, 2)


def test_the_history_of_a_journal_is_totalled_across_an_outage_and_a_clock_change(tmp_path):
    times = pd.date_range("2025-03-10", "2025-04-02 23:00", freq="h", tz="Europe/Zurich")
    table, mechanism = pd.DataFrame(rush_hour(times), times), in_noise("1h", seasons=["1D"])
    stream = mechanism.stream(journal=tmp_path / "journal.db", rng=0)
    stream.release(table[:475])
    stream.skip(times[475:490])
    stream.release(table[490:])
    days = mechanism.total(stream.history(), "1D")
    assert (np.abs(days.outputs - table[0].resample("1D").sum()) < 3 * days.std).all()
    assert days.std.max() < 12
