"""Steps follow the data's own calendar, and a window lasts as long as it says."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dpcontrol as dpc
from dpcontrol.core.blocks import Collecting
from dpcontrol.data.arrays import Schema
from dpcontrol.data.reader import Reader

EXACT = dpc.Budget(1e6, 1e-5)
ZONE = "Europe/Zurich"


def counter(dt, window=1, **options):
    options = options or {"statistic": "count"}
    return dpc.design(dpc.SeriesQuery(dt, window=window, clip=(0, 1), **options), EXACT)


def counts(release, times, timepts):
    """How many of `times` fall into each step."""
    table = pd.DataFrame({"id": range(len(times)), "t": times})
    return np.round(release(table, id="id", time="t", timepts=timepts).outputs).tolist()


@pytest.mark.parametrize("dt", ["1D", True])
@pytest.mark.parametrize("zone", [None, ZONE])
def test_weekends_and_holidays_count_on_no_day(dt, zone):
    hours = pd.date_range("2025-03-20", "2025-04-10", freq="h", tz=zone)
    days = pd.bdate_range("2025-03-24", periods=10, tz=zone)
    with_holiday = pd.bdate_range(
        "2025-03-24", periods=9, freq="C", holidays=["2025-04-01"], tz=zone
    )
    for timepts in days, pd.DatetimeIndex(list(days)), days[:5], with_holiday:
        assert counts(counter(dt).release, hours, timepts) == [24] * len(timepts)


def test_a_local_day_has_its_own_hours():
    hours = pd.date_range("2025-03-20", "2025-04-10", freq="h", tz=ZONE)
    days = pd.date_range("2025-03-29", periods=3, tz=ZONE)
    assert counts(counter("1D").release, hours, days) == [24, 23, 24]
    assert counts(counter("1D").release, hours, days[1:2]) == [23]


def test_a_night_counts_in_no_business_hour():
    minutes = pd.date_range("2025-03-24", "2025-03-27", freq="10min")
    timepts = pd.date_range("2025-03-24 09:00", periods=16, freq="bh")
    assert counts(counter(True).release, minutes, timepts) == [6] * 16


@pytest.mark.parametrize(
    ("rule", "period", "dt"),
    [("ME", "M", True), ("ME", "M", "30D"), ("BME", "M", True), ("QE", "Q", "91D"),
     ("YE", "Y", True), ("MS", "M", "31D"), ("QS", "Q", True)],
)  # fmt: skip
def test_months_are_whole_whichever_end_labels_them(rule, period, dt):
    days, stamps = pd.date_range("2023", "2031"), pd.date_range("2024", periods=6, freq=rule)
    wanted = days.to_period(period).value_counts()[stamps.to_period(period)].tolist()
    for timepts in stamps, pd.DatetimeIndex(list(stamps)):
        assert counts(counter(dt).release, days, timepts) == wanted
    stream = counter(dt).stream()
    assert (
        counts(stream.release, days, stamps[:3]) + counts(stream.release, days, stamps[3:])
        == wanted
    )


def test_other_ends_of_periods_are_refused_or_questioned():
    days = pd.date_range("2025", periods=99)
    with pytest.raises(ValueError, match="label the end"):
        counts(counter(True).release, days, pd.date_range("2025", periods=6, freq="SME"))
    weeks = pd.date_range("2025-01-06", periods=3, freq="W")
    with pytest.warns(UserWarning, match=r"to_period\('W-SUN'\)"):
        counts(counter("1W").release, days, weeks)
    assert counts(counter("1W").release, weeks, weeks.to_period("W-SUN")) == [1, 1, 1]


@pytest.mark.parametrize(
    ("rule", "dt"),
    [(pd.DateOffset(days=1), "1D"), (pd.DateOffset(months=1), True), (pd.DateOffset(hours=2), True),
     ("bh", True), ("BME", True), ("SMS", True), ("B", "1D"),
     (pd.offsets.CustomBusinessDay(holidays=["2025-02-03"]), "1D")],
    ids=str,
)  # fmt: skip
def test_forecasts_continue_the_calendar(rule, dt):
    stamps, mechanism = (
        pd.date_range("2025-01-15 09:00", periods=24, freq=rule),
        counter(dt, count=2),
    )
    released = mechanism.release(pd.DataFrame(np.ones((12, 2)), stamps[:12]))
    assert list(mechanism.forecast(released, 12).to_pandas()["time"]) == list(stamps[12:])


def test_a_stream_of_single_business_days_forecasts_no_weekend():
    days, mechanism = list(pd.bdate_range("2025-01-06", periods=12)), counter("1D", count=2)
    stream = mechanism.stream()
    for day in days[:10]:
        released = stream.release(pd.DataFrame(np.ones((1, 2)), [day]))
    assert list(mechanism.forecast(released, 2).to_pandas()["time"]) == days[10:]


@pytest.mark.parametrize("block", [1, 3, 100])
@pytest.mark.parametrize(
    ("dt", "window", "timepts"),
    [
        ("1h", "1D", pd.date_range("2025-10-25", periods=60, freq="h", tz=ZONE)),
        ("1D", "2D", pd.date_range("2025-03-27", periods=9, tz=ZONE)),
        ("1D", "1W", pd.bdate_range("2025-03-20", periods=20)),
        ("31D", "62D", pd.date_range("2025", periods=14, freq="MS")),
        (0.1, "300ms", np.arange(30) / 10),
        (0.1, "300ms", pd.date_range("2025", periods=30, freq="100ms")),
        (1 / 30, "1s", pd.to_datetime(1.7e18 + np.round(np.arange(40) * 1e9 / 30).astype(int))),
    ],
)
def test_regular_steps_keep_a_window_of_a_duration(dt, window, timepts, block):
    stream = counter(dt, window).stream()
    for first in range(0, len(timepts), block):
        counts(stream.release, timepts[:1], timepts[first : first + block])
    assert stream.steps == len(timepts)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.sampled_from([0, 0, 0, 0, 1, -1, 150_000, -150_000]), min_size=8, max_size=8),
    st.sampled_from([1, 2, 3, 8]),
    st.sampled_from([1, 2, 3]),
    st.booleans(),
)
def test_no_stay_touches_more_steps_than_the_window(jitter, block, hours, dated):
    """Either the steps are refused, or the worst stays are found in few enough of them."""
    starts = 3600 * 10**6 * np.arange(8) + np.array(jitter)  # Microseconds.
    firsts = (starts[:, None] + np.array([-1, 0])).ravel()
    stays = firsts[:, None] + np.arange(2 * hours + 1) * 1800 * 10**6

    def times(microseconds):
        return pd.to_datetime(microseconds, unit="us") if dated else microseconds / 1e6

    table = pd.DataFrame({"id": np.repeat(range(16), stays.shape[1]), "t": times(stays.ravel())})
    schema = Schema("data", None, ("y",), hidden=True, valueless=True)
    reader = Reader([schema._replace(span=3600.0 * hours, window=hours + 1)], False, 3600.0)
    position, touched = None, np.zeros(16)
    for first in range(0, 8, block):
        timepts = times(starts[first : first + block])
        call = reader.release(table, id="id", time="t", timepts=timepts, position=position)
        try:
            position = reader.follow(position, first, call)
        except ValueError as refusal:
            assert any(jitter) and "exactly dt apart" in str(refusal)
            break
        if len(tile := call.blocks[0].reduce(Collecting())):
            touched[tile[0].ids] += np.isfinite(tile[0].values[:, 0]).sum(axis=1)
    assert touched.max() <= hours + 1


def test_the_recent_steps_survive_a_checkpoint(tmp_path):
    mechanism, path = counter("1h", "3h"), tmp_path / "state.json"
    stream = mechanism.stream()
    counts(stream.release, [0.0], [0.0, 3600.0])
    stream.checkpoint(path)
    with pytest.raises(ValueError, match="could touch more than its 4 steps"):
        counts(mechanism.stream(resume=path).release, [0.0], [7200.0, 10799.9])
    counts(counter("1h", 4).release, [0.0], [0.0, 3600.0, 7200.0, 10799.9])
