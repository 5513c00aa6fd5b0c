"""With hidden presence, one participant's rows change nothing for the others."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import dpcontrol as dpc

EXACT = dpc.Budget(1e6, 1e-5)
COLUMNS = {"id": "id", "time": "t", "value": "v"}
pytestmark = pytest.mark.filterwarnings("ignore:.*(is text|holds numbers):UserWarning")


def counter(dt=1, **options):
    return dpc.design(dpc.SeriesQuery(dt, window=1, clip=(0, 1), **options), EXACT)


def counts(released):
    return np.round(released.y).tolist()


@pytest.mark.parametrize("stray", ["", "99,0,unknown,1\n", "99,0,1,unknown\n"])
@pytest.mark.parametrize(
    ("group", "groups", "value"),
    [
        ("1.0", [1, 2], "1"),
        ("01", [1, 2], "True"),
        ("01", ["01", "02"], "1"),
        ("True", [True, False], "1"),
    ],
)
def test_a_stray_word_in_a_file(group, groups, value, stray):
    text = "id,t,g,v\n" + "".join(f"{id},0,{group},{value}\n" for id in range(20)) + stray
    table = pd.read_csv(io.StringIO(text))
    released = counter(groups=groups).release(table, **COLUMNS, group="g", timepts=[0])
    assert counts(released) == [[20], [0]]


@pytest.mark.parametrize("column", ["t", "g", "v"])
@pytest.mark.parametrize(
    "cell",
    [None, "text", [1, 2], "\udc80", Decimal("sNaN"), 10**400],
    ids=lambda cell: ascii(cell)[:20],
)
def test_a_stray_object(column, cell):
    usual = {"t": datetime.datetime(2024, 1, 1, 0, 10), "g": 1.0, "v": 1.0}
    rows = [{"id": id, **usual} for id in range(20)] + [{"id": 99, **usual, column: cell}]
    table = pd.DataFrame(
        {name: pd.Series([row[name] for row in rows], dtype=object) for name in rows[0]}
    )
    hours = pd.date_range("2024", periods=2, freq="h", tz="Europe/Zurich")
    released = counter("1h", groups=[1, 2]).release(table, **COLUMNS, group="g", timepts=hours)
    assert counts(released) == [[20, 0], [0, 0]]


@pytest.mark.parametrize("first", [None, pd.NA, "text", [], [[1], [2, 3]]], ids=repr)
def test_the_first_entry_of_a_list_does_not_decide_how_it_is_read(first):
    readings = np.random.default_rng(0).uniform(20, 30, (3000, 1)).tolist()
    low, high = dpc.choose_clip([first, *readings], dpc.Budget(1, 1e-6), within=(0, 1e6), rng=0)
    assert 10 < low < 21 and 29 < high < 40


def test_the_times_of_a_wide_table_are_never_guessed():
    table, times = pd.DataFrame(np.ones((3, 5))), 900 * np.arange(3)
    for unclear in table, table.set_axis([0, 1, 5]), table.assign(Date=times):
        with pytest.raises(ValueError, match="must say what its times are"):
            counter(900).release(unclear, timepts=times)
    named = table.set_axis(pd.Index(times, name="seconds"))
    for released in (
        counter(900).release(named, timepts=times),
        counter(900).release(table.assign(Date=times), time="Date", timepts=times),
        counter(1).release(table, timepts=range(3)),
    ):
        assert counts(released) == [[5, 5, 5]]
    hours = pd.date_range("2024", periods=2, freq="h")
    assert counts(counter("1h").release(pd.DataFrame(), timepts=hours)) == [[0, 0]]


def test_the_device_of_someone_who_is_absent_still_sends():
    mechanism = dpc.input_perturbation(
        dpc.SeriesQuery(1, window=1, clip=(0, 1), max_count=9), EXACT
    )
    long = pd.DataFrame({"id": [], "t": [], "v": []})
    for table, columns in [
        (pd.DataFrame({"me": [np.nan] * 2}), {}),
        (long, COLUMNS),
        (pd.DataFrame(), {}),
    ]:
        assert counts(mechanism.device().release(table, timepts=[0, 1], **columns)) == [[0, 0]]


HOURS = pd.date_range("2024", periods=4, freq="h")
FRAMES = pd.Timestamp("2024") + pd.to_timedelta(np.round(np.arange(8) * 1e9 / 30), unit="ns")
MILLISECOND, NANOSECOND = pd.Timedelta("1ms"), pd.Timedelta("1ns")


@pytest.mark.parametrize(
    ("dt", "blocks", "times"),
    [
        (0.1, np.split(np.arange(20) / 10, 2), 1 - 1e-15 * np.arange(40)),
        (0.1, [np.arange(3) * 0.1, np.arange(3, 6) / 10], 0.3 - 5e-17 * np.arange(-9, 90)),
        (3600, [HOURS[:2], HOURS[2:] - 100 * MILLISECOND], [HOURS[2] - 50 * MILLISECOND]),
        (
            1 / 30,
            [FRAMES[:2], FRAMES[2:4], FRAMES[4:6], FRAMES[6:]],
            [*FRAMES, *(FRAMES[1:] - NANOSECOND)],
        ),
    ],
)
def test_a_row_at_the_edge_of_two_blocks_enters_one(dt, blocks, times):
    table, stream = (
        pd.DataFrame({"id": range(len(times)), "t": times, "v": 1}),
        counter(dt).stream(),
    )
    entered = [counts(stream.release(table, **COLUMNS, timepts=block)) for block in blocks]
    assert np.hstack(entered).sum() == len(times)
