"""Jobs that open their journal anew for each step, on several calendars."""

import errno
import os

import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

ZONE, STEPS = "Europe/Zurich", 9
HOLIDAYS = pd.offsets.CustomBusinessDay(holidays=["2025-03-26", "2025-04-03"])
# The `dt` of each, and its first stamp and frequency. Most pass a change of the clocks.
CALENDARS = {
    "days": ("1D", "2025-03-24", "D"),
    "business days": ("1D", "2025-03-24", "B"),
    "any hours": (True, "2025-10-25 22:00", "h"),
    "any days": (True, "2025-10-22", "D"),
    "any business days": (True, "2025-03-24", "B"),
    "months": (True, "2025-01-01", pd.offsets.MonthBegin()),
    "month ends": (True, "2025-01-31", pd.offsets.MonthEnd()),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.db"


def exact(dt):
    return dpc.design(dpc.SeriesQuery(dt, clip=(0, 20), window=1), dpc.Budget(1e6, 1e-5))


def night(mechanism, path, timepts, times):
    """One participant reads k at the k-th of `times`. Each night is given all the rows."""
    rows = pd.DataFrame({"id": 0, "t": times + pd.Timedelta("10min"), "v": range(len(times))})
    stream = mechanism.stream(journal=path)
    return stream.release(rows, id="id", time="t", value="v", timepts=timepts).outputs


def times_of(response):
    return response.to_pandas()["time"].tolist()


@pytest.mark.parametrize(("skipped", "by_number"), [((0, 1, 6), True), ((0, 4, 5), False)])
@pytest.mark.parametrize("name", CALENDARS)
def test_one_step_a_night_keeps_its_calendar(name, skipped, by_number, path):
    dt, start, frequency = CALENDARS[name]
    times, mechanism = pd.date_range(start, periods=STEPS + 4, freq=frequency, tz=ZONE), exact(dt)
    for step in range(STEPS):
        own = times[step : step + 1]
        if step in skipped:
            mechanism.stream(journal=path).skip(1 if by_number else own)
        else:
            assert night(mechanism, path, own, times) == pytest.approx([step], abs=0.5)
    stream = mechanism.stream(journal=path)
    history = stream.history()
    assert times_of(history) == times[:STEPS].tolist()
    assert night(mechanism, path, times[3:8], times).tolist() == history.outputs[3:8].tolist()
    for ahead in stream.forecast(4), mechanism.forecast(history, 4):
        assert times_of(ahead) == times[STEPS:].tolist()


def test_skipping_by_number_passes_the_first_weekend(path):
    times, mechanism = pd.bdate_range("2025-03-27", periods=4), exact("1D")
    night(mechanism, path, times[:1], times)
    for _ in range(2):
        mechanism.stream(journal=path).skip(1)
    night(mechanism, path, times[3:], times)
    assert times_of(mechanism.stream(journal=path).history()) == times.tolist()


def test_business_days_are_learned_from_plain_dates(path):
    times, mechanism = pd.bdate_range("2025-03-27", periods=10), exact("1D")
    for day in times[:7]:
        night(mechanism, path, [day], times)
    assert times_of(mechanism.stream(journal=path).forecast(3)) == times[7:].tolist()


def test_a_holiday_between_two_nights_is_no_step(path):
    times, mechanism = pd.date_range("2025-03-24", periods=12, freq=HOLIDAYS), exact("1D")
    for step in range(STEPS):
        night(mechanism, path, times[step : step + 1], times)
    with pytest.raises(ValueError, match=r"stream\.skip"):
        night(mechanism, path, times[10:11], times)
    history = mechanism.stream(journal=path).history()
    assert times_of(history) + times_of(mechanism.forecast(history, 3)) == times.tolist()


def test_a_lone_period_is_a_step_but_a_lone_date_has_no_length(path):
    times, mechanism = pd.date_range("2025-01-31", periods=3), exact(True)
    february = pd.period_range("2025-02", periods=1, freq="M")
    assert night(mechanism, path, february, times) == pytest.approx([1.5], abs=0.3)
    with pytest.raises(ValueError, match="with its frequency"):
        night(mechanism, path, [pd.Timestamp("2025-03-01")], times)


def test_months_that_pandas_moves_to_the_28th_follow_on(path):
    times = pd.date_range("2025-01-31", periods=4, freq=pd.DateOffset(months=1))
    found = [night(exact(True), path, times[step : step + 1], times)[0] for step in range(4)]
    assert found == pytest.approx(range(4), abs=0.5)


def test_skip_takes_a_number_or_a_list_that_may_be_empty():
    stream = exact("1D").stream()
    stream.skip(pd.DatetimeIndex([]))
    for steps in "1D", pd.Timestamp("2025-01-01"), None:
        with pytest.raises(TypeError, match="list of their times"):
            stream.skip(steps)
    assert stream.steps == 0


def test_bytes_that_are_no_text_in_the_list_of_tables_are_damage(path):
    (mechanism := exact("1D")).stream(journal=path).step(np.ones(2))
    path.write_bytes(path.read_bytes().replace(b"CREATE TABLE", b"CREATE T\xc1BLE"))
    with pytest.raises(ValueError, match="is damaged"):
        mechanism.stream(journal=path)


def test_a_disk_that_is_full_from_the_start_is_named_and_left_empty(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("dpcontrol.runtime.disk._sync", full)
    with pytest.raises(OSError, match=r"cannot write .*journal\.db: No space") as caught:
        exact("1D").stream(journal=path)
    assert caught.value.errno == errno.ENOSPC and not os.listdir(path.parent)
