"""Text, labels and axes are read as they were meant, or the user is told."""

import datetime
import io
import warnings
from decimal import Decimal

import control as ct
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import xarray as xr

import dpcontrol as dpc
from dpcontrol.core.errors import PrivateRefusalError
from dpcontrol.data.cells import date_in, number_in

EXACT = dpc.Budget(1e6, 1e-5)
COLUMNS = {"id": "id", "time": "t", "value": "v"}
HOURS = pd.date_range("2025-02-01 11:00", periods=3, freq="h")
LINES = ["north", "south"]
TABLES = {
    "pandas": lambda table: table,
    "categories": lambda table: table.astype("category"),
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "dataset": lambda table: ds.dataset(pa.table(table)),
    "Dask": lambda table: dd.from_pandas(table, 2),
}


def series(dt="1h", **options):
    return dpc.design(dpc.SeriesQuery(dt, **{"clip": (0, 9), "window": 1} | options), EXACT)


def rows(times, value=1.0):
    return pd.DataFrame({"id": np.repeat([1, 2], len(times)), "t": [*times, *times], "v": value})


def rounded(released):
    return np.round(getattr(released, "y", released)).tolist()


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M", "%Y%m%dT%H%M", " %d.%m.%Y %H:%M ",
     "%d.%m.%Y, %H:%M:%S", "%d %b %Y %H:%M", "%d-%b-%Y %I:%M %p", "%B %d, %Y %I:%M%p",
     "%a, %d %b %Y %H:%M:%S"],
)  # fmt: skip
@pytest.mark.parametrize(
    ("suffix", "hours"),
    [("", None), ("Z", 0), (" UTC", 0), (" GMT", 0), ("+01:00", 1), (" -0600", -6), ("+5:30", 5.5)],
)
def test_dates_with_one_meaning(form, suffix, hours):
    for when in datetime.datetime(2025, 2, 1, 0, 5), datetime.datetime(1969, 12, 13, 12, 59):
        text = when.strftime(form.rstrip() if suffix else form) + suffix
        date = date_in(text)
        if date is None and form == "%Y%m%dT%H%M" and suffix[:1] in " +":
            continue
        assert (date[1] is None) == (hours is None)
        assert pd.Timestamp(date[0], unit="us") == when - datetime.timedelta(hours=hours or 0)


@pytest.mark.parametrize(
    "text",
    ["01/02/2025", "13/02/2025", "01-02-2025", "01.02.25", "02.13.2025", "2025-02-30", "now",
     "2025-02-01 13:00 PM", "2025-02-01 10:00 CST", "1 Foo 2025", "1738400400", "2025-02-01+25"],
)  # fmt: skip
def test_text_that_is_no_sure_date(text):
    assert date_in(text) is None


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_text_columns_warn_by_their_type_alone(convert):
    text = rows(HOURS.strftime("%d.%m.%Y %H:%M"), "1").astype({"t": "string", "v": "string"})
    for table, total in (text, 2), (text[:0], 0):
        with pytest.warns(UserWarning) as caught:
            released = series().release(convert(table), timepts=HOURS, **COLUMNS)
        told = " ".join(str(each.message) for each in caught)
        assert "pandas.to_numeric(data['v'])" in told and "pandas.to_datetime(data['t']" in told
        assert "moved to UTC" in told and caught[0].filename == __file__
        assert rounded(released) == [[total] * 3]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert rounded(series().release(convert(rows(HOURS)), timepts=HOURS, **COLUMNS)) == [
            [2] * 3
        ]


def test_decimals_and_dictionaries_are_not_text():
    table = pa.table(rows(HOURS, Decimal(1)))
    table = table.set_column(1, "t", table["t"].dictionary_encode())
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for given in table, table.to_pandas(types_mapper=pd.ArrowDtype):
            assert rounded(series().release(given, timepts=HOURS, **COLUMNS)) == [[2] * 3]


def test_a_wide_file_with_decimal_commas_is_refused():
    text = "t;a;b;c\n0;0,5;1;2,5\n1;1,5;1;-\n"
    table = pd.read_csv(io.StringIO(text), sep=";")
    with pytest.raises(PrivateRefusalError, match="decimal=','"):
        series(1).release(table, time="t", timepts=[0, 1])
    assert rounded(series(1).release(table.assign(a=1), time="t", timepts=[0, 1])) == [[2, 2]]


def test_numbers_with_one_meaning():
    cells = [" 1e3 ", "1,234.5", "\uff11\uff0e\uff15", "\u22122", "TRUE", "1,234", "0,5", "1.234,5"]
    np.testing.assert_array_equal(
        list(map(number_in, cells)), [1e3, 1234.5, 1.5, -2, 1] + [np.nan] * 3
    )


def test_a_wrong_name_for_the_times_is_charged_and_names_no_one():
    accountant, table = dpc.Accountant(EXACT), pd.DataFrame({"alice": 1.0, "Time ": HOURS})
    with pytest.raises(ValueError, match=r"one column 'time'.*\['Time '\]"):
        accountant.release(series(), table, time="time", timepts=HOURS)
    assert accountant.spent > 0  # It tells that no participant has that name.
    with pytest.raises(PrivateRefusalError, match="holds dates"):
        series(1).release(table, timepts=range(3))


def test_errors_name_the_columns_and_the_forms_of_dates():
    with pytest.raises(ValueError, match=r"column 'kwh'; its columns are \['id', 't', 'v'\]"):
        series(count=2).release(rows(HOURS), **COLUMNS | {"value": "kwh"})
    with pytest.raises(ValueError, match=r"13\.02\.2025 10:00.*format="):
        series(count=2).release(rows(HOURS.strftime("%m/%d/%Y %H:%M")), **COLUMNS)


def test_groups_match_loosely_only_where_the_names_stay_distinct():
    stream = series(groups=["north", "a", "A"]).stream()
    assert rounded(stream.step([1, 2, 4, 8], group=[" NORTH ", "a", "A", " a"])) == [1, 2, 4]


@pytest.mark.parametrize("index", [range(3), [0, 1, 5], [2, 1, 0], list("xyz"), HOURS], ids=str)
@pytest.mark.parametrize("ids", [["a", "b", "c"], [2, 0, 1]])
def test_columns_of_one_table_go_together(index, ids):
    table = pd.DataFrame({"id": ids, "v": [1, 2, 4], "line": ["north", "north", "south"]}, index)
    stream, mapping = series(groups=LINES).stream(), table.set_index("id")["line"][::-1]
    for readings in table["v"], table["v"].to_numpy():
        for group in table["line"], mapping:
            assert rounded(stream.step(readings, ids=table["id"], group=group)) == [3, 4]
    assert rounded(stream.step(table["v"], group=table["line"])) == [3, 4]


def test_a_series_with_two_readings_that_differ_is_refused():
    mechanism, lines = series(1, groups=LINES), pd.Series(["north", "north", "south"])
    readings = np.array([[1.0], [2], [4]])

    def wide(ids, group):
        table = pd.DataFrame(readings.T, columns=ids)
        return rounded(mechanism.release(table, timepts=[0], group=group))

    assert wide(list("abc"), lines) == wide([0, 1, 2], lines) == [[3], [4]]
    assert wide([7, 8, 9], pd.Series({9: "south", 8: "north", 7: "north", 6: ""})) == [[3], [4]]
    long = pd.DataFrame({"id": [2, 1, 0], "t": 0, "v": 1.0, "line": lines})
    for call in (
        lambda: wide([2, 1, 0], lines),
        lambda: mechanism.stream().step(pd.Series([1, 2, 4], [0, 2, 3]), group=lines),
        lambda: wide([0, 8, 9], lines[:2]),
        lambda: mechanism.release(readings, group=lines[::-1]),
        lambda: mechanism.release(long, timepts=[0], group=long["line"], **COLUMNS),
    ):
        with pytest.raises(PrivateRefusalError, match=r"group\.to_dict\(\)"):
            call()


@pytest.mark.parametrize("read", [pd.read_parquet, dd.read_parquet])
def test_ids_that_became_floats_are_refused_with_a_way_out(read, tmp_path):
    ids = [871687140000000000 + k for k in range(20)]
    for name, own in ("a", ids), ("b", [*ids, None]):
        table = pa.table({"id": own, "t": [0] * len(own), "v": [1.0] * len(own)})
        pq.write_table(table, tmp_path / f"{name}.parquet")
    with pytest.raises(PrivateRefusalError, match='dtype_backend="numpy_nullable"'):
        series(1).release(read(tmp_path), timepts=[0], **COLUMNS)
    exact = read(tmp_path, dtype_backend="numpy_nullable")
    assert rounded(series(1).release(exact, timepts=[0], **COLUMNS)) == [[20]]


@pytest.mark.parametrize("ids", [np.array([1, 2.0**53]), np.array([1, 2**24], np.float32)])
def test_no_form_takes_ids_that_floats_may_have_rounded(ids):
    mechanism, ones = series(1), np.ones((2, 1))
    for call in (
        lambda: mechanism.stream().step([1, 1], ids=ids),
        lambda: mechanism.release(pd.DataFrame(ones.T, columns=ids), timepts=[0]),
        lambda: mechanism.release(xr.DataArray(ones, {"id": ids}, ("id", "time"))),
        lambda: mechanism.release(
            pl.DataFrame({"id": ids, "t": 0, "v": 1}), timepts=[0], **COLUMNS
        ),
    ):
        with pytest.raises(PrivateRefusalError, match="too large to tell whole numbers apart"):
            call()


def test_axes_are_named_or_fixed_by_the_count():
    cube = xr.DataArray(np.ones((4, 5)), dims=("hour", "meter"))
    for unclear in cube, cube.T, cube[0], xr.DataArray(pd.DataFrame(np.ones((4, 5)))):
        with pytest.raises(ValueError, match="which of them is time"):
            series().release(unclear)
    for released in (
        series().release(cube, time="hour"),
        series().release(cube, id="meter"),
        series(count=5).release(cube),
        series().release(xr.DataArray(np.ones((5, 4)))),
    ):
        assert rounded(released) == [[5] * 4]
    with pytest.raises(ValueError, match="which of them is time"):
        series(count=4).release(cube[:, :4])


@pytest.mark.parametrize("flat", [np.full(99, 7.0), [7.0] * 99, np.full(99, 7, object)])
def test_choose_clip_asks_what_one_axis_is(flat):
    with pytest.raises(ValueError, match=r"data\[:, None\]"):
        dpc.choose_clip(flat, EXACT, within=(0, 99))


def test_a_releases_times_are_no_view_of_the_raw_data():
    raw, mechanism = np.column_stack([np.arange(4.0), np.full((4, 2), 7321.0)]), series(1, count=2)
    records = np.zeros(4, [("t", "M8[ns]"), ("v", float)])
    records["t"] = pd.date_range("2025", periods=4, freq="s")
    for released in (
        mechanism.release(raw[:, 1:].T, timepts=raw[:, 0]),
        mechanism.release(pd.DataFrame(raw, copy=False), time=0),
        mechanism.release(raw[:, 1:].T, timepts=pd.DatetimeIndex(records["t"], copy=False)),
    ):
        held = np.asarray(released._stamps)
        assert not np.may_share_memory(held, raw) and not np.may_share_memory(held, records)


def test_dated_releases_are_combined_as_the_manual_says():
    releases = [series().release(rows(HOURS), timepts=HOURS, **COLUMNS) for _ in range(2)]
    plain = [ct.TimeResponseData(np.arange(3), each.outputs, issiso=True) for each in releases]
    undated = [series().release(np.ones((2, 3))) for _ in range(2)]
    for responses in plain, undated:
        assert rounded(ct.combine_time_responses(responses)) == [[[2] * 3] * 2]
