"""Ways in which ordinary calls could bring a reading into two steps, or into the wrong state."""

import itertools

import control as ct
import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc
from dpcontrol.runtime import disk

BUDGET, COLUMNS = dpc.Budget(1, 1e-5), {"id": "id", "time": "t", "value": "v"}
EXACT = dpc.Budget(1e6, 0)


def series(dt, budget=BUDGET, servers=None, **options):
    return dpc.design(
        dpc.SeriesQuery(dt, clip=(0, 1), window=1, **options), budget, servers=servers
    )


@pytest.mark.parametrize("journal", [None, "journal.db"])
def test_dates_cannot_gain_a_zone_and_come_again(journal, tmp_path):
    stream = series("1h", count=1).stream(journal=journal and tmp_path / journal)
    day = pd.Series(0.0, pd.date_range("2025-01-01", periods=24, freq="h"))
    stream.release(day)
    with pytest.raises(ValueError, match="which hours"):
        stream.release(day[0 if journal else 19 :].tz_localize("America/New_York"))
    stream.release(day.shift(1, freq="D").tz_localize("UTC"))
    assert stream.steps == 48


def one_row_a_day():
    days = pd.date_range("2025-01-01", "2025-08-31")
    return pd.DataFrame({"id": range(len(days)), "t": days, "v": 1.0})


def test_overlapping_months_count_no_row_twice(tmp_path):
    mechanism, path = series("30D", EXACT), tmp_path / "journal.db"
    for months in ["2025-05-30", "2025-06-30"], ["2025-06-30", "2025-07-31"]:
        stream = mechanism.stream(journal=path)
        stream.release(one_row_a_day(), timepts=pd.to_datetime(months), **COLUMNS)
    assert stream.history().channel.round().sum() <= len(pd.date_range("2025-05-30", "2025-07-31"))


def test_a_stream_that_was_opened_early_cannot_reach_back(tmp_path):
    one, other = (series("30D").stream(journal=tmp_path / "journal.db") for _ in "ab")
    one.release(one_row_a_day(), timepts=pd.to_datetime(["2025-03-30"]), **COLUMNS)
    with pytest.raises(ValueError, match="begins before the last one"):
        other.release(one_row_a_day(), timepts=pd.to_datetime(["2025-04-30"]), **COLUMNS)


@pytest.mark.parametrize(("day", "lengths"), [(28, [31, 28, 31, 30]), (30, [29, 30, 31, 30])])
def test_months_that_come_one_at_a_time_keep_their_day(day, lengths):
    stream, found = series("30D", EXACT).stream(), []
    for month in range(4):
        start = pd.Timestamp(2025, 1, day) + pd.DateOffset(months=month)
        found.append(stream.release(one_row_a_day(), timepts=[start], **COLUMNS).channel.item())
    assert np.round(found).tolist() == lengths


def test_rows_that_count_on_are_recognised_from_row_zero(tmp_path):
    mechanism, table = series(1, count=2), pd.DataFrame(np.zeros((10, 2)))
    for rows in np.s_[:4], np.s_[4:8], np.s_[:4], np.s_[:]:
        stream = mechanism.stream(journal=tmp_path / "journal.db")
        released = stream.release(table[rows])
    assert released.y.tolist() == stream.history().y.tolist()


@pytest.mark.parametrize(("dt", "rule", "back"), [(True, "h", 50), (86400, "D", 7)])
def test_an_inverted_plant_refuses_time_that_is_left_out(dt, rule, back):
    sys = ct.ss(1, [[1, 1]], 1, 0, dt=dt)
    options = {"private_inputs": [0], "exact_readings": True, "QN": np.eye(2), "RN": 0.01}
    inverse, after = ct.tf([1, -1], [1, 0], dt), ct.tf([1, 0], [1, -0.9], dt)
    mechanism = dpc.Mechanism(dpc.StateQuery(sys, 1, bound=1, **options), BUDGET, inverse, after)
    readings, stream = (
        pd.Series(0.0, pd.date_range("2025-01-06", periods=60, freq=rule)),
        mechanism.stream(),
    )
    stream.release(readings[:5])
    with pytest.raises(ValueError, match="not evenly spaced"):
        stream.release(readings[back : back + 3])
    assert len(stream.release(readings[5:]).time) == 55


def test_each_nonlinear_participant_keeps_their_own_state():
    delay = ct.nlsys(
        lambda t, x, u, _: u, lambda t, x, u, _: x * u, inputs=1, outputs=1, states=1, dt=1
    )
    mechanism = dpc.design(
        dpc.NonlinearQuery(delay, gain=1, bound=1, count=12), dpc.Budget(1e6, 0.1)
    )
    table = pd.DataFrame(np.tile(np.arange(12.0), (3, 1)), columns=[f"m{k}" for k in range(12)])
    stream = mechanism.stream()
    stream.release(table[:1])
    with pytest.raises(ValueError, match="with and without ids"):
        stream.step(table.iloc[1].to_numpy())  # As text, m10 comes before m2.
    assert stream.step(table.iloc[1][::-1]) == pytest.approx([506], abs=0.1)


@pytest.fixture
def served():
    mechanism = series(1, servers=2, count=2)
    return mechanism, lambda: np.array([mechanism.device().step(0.5)[0] for _ in "ab"])


def test_a_server_whose_write_failed_does_not_take_its_twins_for_its_own(
    served, tmp_path, monkeypatch
):
    (mechanism, shares), path = served, tmp_path / "server.json"
    mechanism.server(0).checkpoint(path)
    one, twin = mechanism.server(0, resume=path), mechanism.server(0, resume=path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(disk, "_fill", lambda *_: 1 / 0)
        one.step(shares())
    twin.step(shares())
    with pytest.raises(ValueError, match="another run"):
        one.step(shares())


def test_a_checkpoint_that_has_started_a_journal_runs_no_other_server(served, tmp_path):
    (mechanism, shares), path = served, tmp_path / "server.json"
    (old := mechanism.server(0)).checkpoint(path)
    mechanism.server(0, resume=path, journal=tmp_path / "server.db")
    with pytest.raises(ValueError, match="goes on in a journal"):
        old.step(shares())
    for journal in None, tmp_path / "other.db":
        with pytest.raises(ValueError, match="has started a journal"):
            mechanism.server(0, resume=path, journal=journal)


def test_a_server_job_that_is_repeated_gets_its_stored_result(served, tmp_path):
    (mechanism, shares), path = served, tmp_path / "server.db"
    first, second = shares(), shares()
    results = [
        bytes(mechanism.server(0, journal=path).step(each)) for each in (first, first, second)
    ]
    assert results[0] == results[1] != results[2]
    server = mechanism.server(0, journal=path)
    assert bytes(server.step(first, step=0)) == results[0]
    assert server.step(shares()).step == 2


@pytest.mark.filterwarnings("error")
def test_odd_cells_of_a_hidden_participant_raise_and_warn_of_nothing():
    mechanism = series("1h", EXACT)

    def counts(times, timepts):
        table = pd.DataFrame({"id": range(len(times)), "t": times, "v": 1.0})
        return mechanism.release(table, timepts=timepts, **COLUMNS).channel.round().tolist()

    hours = pd.date_range("2025-01-01", periods=3, freq="h")
    periods = pd.PeriodIndex(["2025-01-01 00:00", "9999-12-31 00:00"], freq="h")
    assert counts(periods, hours) == [[1, 0, 0]]
    with pytest.warns(UserWarning, match="is text") as caught:  # That rests on the column's type.
        spellings = ["01:00:00", "1H", "1d", "5T", "0 days 02:00:00", "PT2H", "1N", "3 sec"]
        assert counts(spellings, hours - hours[0]) == [[2, 2, 2]]
    assert len(caught) == 1
    assert mechanism.stream().step([1.0, np.ma.masked, 1]).round().tolist() == [2]


@pytest.mark.parametrize("other", ["time", np.int64(7), pd.NA], ids=repr)
def test_no_participants_name_takes_over_the_time_axis(other):
    hours = pd.date_range("2025-01-01", periods=3, freq="h", name="time")
    table = pd.DataFrame(1.0, hours, pd.Index([*"abcdefghij", other], dtype=object))
    channel = series("1h", EXACT).release(table, time="time", timepts=hours).channel
    np.testing.assert_allclose(channel, 10.5, atol=0.501)


@pytest.mark.parametrize("odd", [1j, np.datetime64(5, "ns"), np.timedelta64(5, "s")])
def test_a_masked_cell_does_not_change_how_another_is_read(odd):
    for readings in [1.0, odd], [1.0, np.ma.masked, odd]:
        stream = series(1, EXACT).stream()
        stream.step(readings)
        assert stream.channel == pytest.approx([1], abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*text")
@pytest.mark.parametrize(
    ("start", "zones", "split", "row"),
    [
        ("2025-01-01", ("Europe/Zurich", "UTC"), 24, "2025-01-01 23:30"),
        ("2025-01-01", ("Asia/Tokyo", "UTC"), 24, "2025-01-01 23:30"),
        ("2025-10-26", ("Europe/Zurich", "+01:00"), 3, "2025-10-26 02:30"),
    ],
)
def test_text_is_not_read_again_on_another_clock(start, zones, split, row):
    rows = pd.DataFrame({"id": [1], "t": [row], "v": [1.0]})
    hours = pd.date_range(start, periods=48, freq="h", tz=zones[0])
    stream, later = series("1h", EXACT).stream(), hours[split:].tz_convert(zones[1])
    blocks = hours[:split], later[:2], later[2:]
    sums = [stream.release(rows, timepts=each, **COLUMNS).channel.sum() for each in blocks]
    np.testing.assert_allclose(sums, [1, 0, 0], atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*text")
@pytest.mark.parametrize("start", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("offsets", [True, False])
def test_nights_of_text_lose_no_row_at_a_clock_change(start, offsets):
    stream, days = series("1h", EXACT).stream(), pd.date_range(start, periods=4)
    for day, end in itertools.pairwise(days):
        hours = pd.date_range(day, end, freq="h", tz="Europe/Zurich", inclusive="left")
        text = [hour.isoformat()[: None if offsets else 19] for hour in hours]
        rows = pd.DataFrame({"id": range(len(text)), "t": text, "v": 1.0})
        released = stream.release(rows, timepts=text if offsets else hours, **COLUMNS)
        assert released.channel.sum().round() == len(hours)


@pytest.mark.parametrize(("dt", "first"), [(True, "2024-12-31"), ("30D", "2024-12-01")])
def test_a_month_that_is_named_by_its_end_cannot_reach_over_a_stamp(dt, first):
    readings = pd.Series(1.0, pd.to_datetime([first, "2025-01-01"]))
    stream = series(dt, count=1).stream(missing=0)
    stream.release(readings)
    with pytest.raises(ValueError, match="begins before"):
        stream.release(readings[1:], timepts=pd.to_datetime(["2025-01-31", "2025-02-28"]))


def test_a_stamp_that_is_a_little_early_cannot_come_from_the_last_bin():
    reading = pd.Series(1.0, pd.to_datetime(["2025-01-01 09:59:59.8"]))
    stream = series("1h", count=1).stream()
    stream.release(reading, timepts=pd.to_datetime(["2025-01-01 09:00"]))
    with pytest.raises(ValueError, match="begins before"):
        stream.release(reading)
    stream = series(0.1, count=1).stream()  # Rounding alone is no overlap.
    stream.release(pd.Series(1.0, [0.0, 0.1, 0.2]), timepts=np.arange(3) * 0.1)
    assert stream.release(pd.Series(1.0, [0.3, 0.4])).time[0] == 0.3


def test_an_inverted_plant_refuses_a_weekend_as_its_first_gap():
    plant, day = ct.ss(1, [[1, 1]], 1, 0, dt=86400), 86400
    query = dpc.StateQuery(
        plant, 1, bound=1, private_inputs=[0], exact_readings=True, QN=np.eye(2), RN=0.01
    )
    filters = ct.tf([1, -1], [1, 0], day), ct.tf([1, 0], [1, -0.9], day)
    with pytest.raises(ValueError, match="not evenly spaced"):
        dpc.Mechanism(query, BUDGET, *filters).release(
            pd.Series(0.0, pd.to_datetime(["2025-01-10", "2025-01-13"]))
        )


def test_a_job_on_a_checkpoint_stops_once_that_has_started_a_journal(tmp_path):
    mechanism, path, journal = series(1, count=1), tmp_path / "state.json", tmp_path / "journal.db"
    old = mechanism.stream()
    old.step([0.0])
    old.checkpoint(path)
    for steps in 1, 2:  # The job that moved may keep both arguments.
        new = mechanism.stream(resume=path, journal=journal)
        assert new.steps == steps
        new.step([1.0])
    new.checkpoint(own := tmp_path / "own.json")
    with pytest.raises(ValueError, match="goes on in a journal"):
        old.checkpoint(path)
    for each in path, own:
        with pytest.warns(UserWarning, match="has gone on in a journal"):
            again = mechanism.stream(resume=each)
        with pytest.raises(ValueError, match="goes on in a journal"):
            again.checkpoint(each)
    with pytest.warns(UserWarning, match="has gone on in a journal"):
        mechanism.stream(resume=path, journal=tmp_path / "second.db")
    new.checkpoint(path)


def test_a_server_job_of_several_calls_is_recognised_too(tmp_path):
    mechanism = series(1, servers=2, count=2)
    devices = [mechanism.device() for _ in range(2)]
    night = [np.array([device.step(0.5)[0] for device in devices]) for _ in range(4)]

    def job(steps):
        server = mechanism.server(0, journal=tmp_path / "server.db")
        return [bytes(server.step(shares)) for shares in night[:steps]], server.steps

    (first, _), (second, steps) = job(3), job(4)
    assert second[:3] == first and steps == 4


@pytest.mark.filterwarnings("ignore:.*text")
def test_a_stream_that_was_opened_early_reads_no_text_again_on_another_clock(tmp_path):
    rows = pd.DataFrame({"id": [1], "t": ["2025-01-01 06:30"], "v": [1.0]})
    hours, mechanism = pd.date_range("2025", periods=24, freq="h", tz="UTC"), series("1h", EXACT)
    first, second, third = (mechanism.stream(journal=tmp_path / "journal.db") for _ in range(3))
    first.release(rows, timepts=hours[:8], **COLUMNS)
    later = hours[8:16].tz_convert("America/New_York")
    with pytest.raises(ValueError, match="call again"):
        second.release(rows, timepts=later, **COLUMNS)
    second.release(rows, timepts=later, **COLUMNS)
    third.release(rows, timepts=hours[12:], **COLUMNS)
    assert third.history().channel.sum() == pytest.approx(1, abs=1e-3)
