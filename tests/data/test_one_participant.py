"""One participant's rows change only that participant's part of the block.

One participant with hostile cells and rows is added, removed or replaced, in every form of data.
The others come in crowds with equal cells, so misreading any of them moves the noisy channel by
more than the sensitivity. A new way to pass data belongs in `FORMS`.
"""

import datetime
import enum
import warnings
from decimal import Decimal
from functools import cache
from zoneinfo import ZoneInfo

import control as ct
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dpcontrol as dpc
from dpcontrol.core.errors import PrivateRefusalError

STEPS, CROWD, GROUPS = 3, 8, ["north", "south", 1]
EAST = ZoneInfo("America/New_York")
# The hour that comes twice, both times, and the hour after.
HOURS = pd.date_range("2025-11-02 05:00", periods=STEPS, freq="h", tz="UTC").tz_convert(EAST)
LOCAL = pd.date_range("2025-11-02 01:00", periods=STEPS, freq="h")
TWICE = datetime.datetime(2025, 11, 2, 1, 30, tzinfo=EAST)
Zone = enum.Enum("Zone", {"north": "north"}, type=str)

TEXT = [
    None, "", " ", "nan", "north", "north\0", "NORTH ", "south\0x", "1", "01", "True", "3", "3\0",
    "-1e308", "inf", "0,5", "u1\0", "2025-11-02 01:30:00", "2025-11-02 01:30:00\0",
    "2025-11-02 01:30:00+5:30", "2025-11-02T01:30-04:00", "2025-11-02T01:30:00.123456789Z",
    "02.11.2025 02:30", "11/02/2025", "9999-12-31 23:59", "0001-01-01T00:00+14:00", "now", "time",
]  # fmt: skip
FLOATS = [np.nan, np.inf, -np.inf, -0.0, 0.5, 1.0, 3.0, 1e17, -1e17, 1.7e308, 5e-324]
WHOLES = [0, 1, 2, -1, 2**53 + 1, 2**63 - 1, -(2**63)]
OBJECTS = [
    *TEXT, *FLOATS, *WHOLES, pd.NA, pd.NaT, True, 1 + 0j, 3 + 0j, Decimal(1), Decimal("sNaN"),
    10**400, [1], (1, 2), {}, b"north", "\udc80", Zone.north, np.float32(3), np.timedelta64(3),
    TWICE, TWICE.replace(fold=1), TWICE.replace(tzinfo=None), TWICE.astimezone(datetime.UTC),
    pd.Timestamp(TWICE), datetime.date.min, datetime.datetime.max, np.datetime64("2025-11-02"),
]  # fmt: skip
DATES = [pd.NaT, *HOURS, HOURS[0] - pd.Timedelta("1us"), pd.Timestamp("2262", tz=EAST)]
# For each column: its declared type, the crowds' cells, the hostile cells, and any timepts.
IDS = [("int64", int, WHOLES), ("float64", float, FLOATS), ("string", "u{}".format, TEXT),
       (object, "u{}".format, OBJECTS), (object, int, OBJECTS)]  # fmt: skip
TIMES = [
    ("float64", [0.5, 1.0, 2.5], FLOATS, range(STEPS)),
    ("int64", [0, 1, 2], WHOLES, range(STEPS)),
    (HOURS.dtype, list(HOURS), DATES, HOURS),
    ("string", [f"2025-11-02 0{hour}:30:00" for hour in (1, 2, 3)], TEXT, LOCAL),
    ("string", [hour.isoformat() for hour in HOURS], TEXT, HOURS),
    (object, [f"2025-11-02 0{hour}:30:00" for hour in (1, 2, 3)], TEXT, LOCAL),
    (object, [TWICE.replace(fold=1), TWICE.replace(hour=2), TWICE.replace(hour=2)], OBJECTS, HOURS),
    (object, [1, 1, 2], OBJECTS, range(STEPS)),
]
VALUES = [("float64", 3.0, FLOATS), ("string", "3", TEXT), (object, 3, OBJECTS)]
NAMES = [("string", ["north", "south", "1"], TEXT), (object, ["north", "south", "1"], TEXT),
         (object, GROUPS, OBJECTS)]  # fmt: skip
CROWDS = [(100 + k, k // CROWD) for k in range(3 * CROWD)]  # Each one's number, and their crowd.


def from_duckdb(table):
    return pytest.importorskip("duckdb").from_arrow(pa.Table.from_pandas(table))


PANDAS = {
    "pandas": lambda table: table,
    "filtered": lambda table: table.set_axis(2 * np.arange(len(table))[::-1]),
    "Dask": lambda table: dd.from_pandas(table, npartitions=2),
}
TYPED = {
    "Arrow-backed": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "pyarrow": pa.table,
    "dictionaries": lambda table: pa.table(
        {str(name): pa.array(column).dictionary_encode() for name, column in table.items()}
    ),
    "dataset": lambda table: ds.dataset(pa.table(table)),
    "DuckDB": from_duckdb,
}


@cache
def mechanism(dt, combine, public=False):
    query = dpc.SeriesQuery(
        dt, clip=(0, 3), window=STEPS, groups=GROUPS, combine=combine, public_groups=public
    )
    return dpc.design(query, dpc.Budget(1, 1e-5))


def column(cells, dtype):
    return pd.Series(np.fromiter(cells, object, len(cells)), dtype=object).astype(dtype)


def stranger(draw, *choices, most=4):
    """The id and the rows of the participant who differs, or None if they are not there."""
    id, *cells = map(st.sampled_from, choices)
    return draw(st.none() | st.tuples(id, st.lists(st.tuples(*cells), min_size=1, max_size=most)))


def placed(draw, others, own):
    at = draw(st.sampled_from([0, 0, CROWD, len(others)]))
    return others[:at] + own + others[at:]


def of_types(draw, kinds, objects):
    return draw(st.sampled_from([kind for kind in kinds if objects or kind[0] is not object]))


def long_table(draw, library):
    convert, objects = (PANDAS | TYPED)[library], library in PANDAS
    ids, times, values, names = (of_types(draw, k, objects) for k in (IDS, TIMES, VALUES, NAMES))
    others = [(ids[1](k), times[1][crowd], values[1], names[1][crowd]) for k, crowd in CROWDS]
    by_id = draw(st.booleans()) and {row[0]: row[3] for row in others}
    public = bool(by_id) and draw(st.booleans())
    design = mechanism(1 if isinstance(times[3], range) else 3600, draw(COMBINE), public)

    def release():
        own = stranger(draw, ids[2], times[1] + times[2], [values[1], *values[2]], names[2])
        rows = placed(draw, others, [] if own is None else [(own[0], *row) for row in own[1]])
        kinds = zip("itvg", zip(*rows, strict=True), (ids, times, values, names), strict=True)
        table = convert(pd.DataFrame({key: column(cells, kind[0]) for key, cells, kind in kinds}))
        options = {"id": "i", "time": "t", "value": "v", "group": by_id or "g"}
        return lambda: design.release(table, timepts=times[3], rng=0, **options)

    return design, release


def wide_table(draw, library):
    convert, objects = (PANDAS | TYPED)[library], library in ("pandas", "filtered")
    times, public = of_types(draw, TIMES[:5], False), draw(st.booleans())
    design = mechanism(1 if isinstance(times[3], range) else 3600, draw(COMBINE), public)
    group = {f"u{k}": GROUPS[crowd] for k, crowd in CROWDS} | {"x": "north", "date": "south"}
    others = [(f"u{k}", column([3.0] * STEPS, float)) for k, _ in CROWDS]
    kinds = [*VALUES, ("int64", 3, WHOLES), (HOURS.dtype, HOURS[0], DATES)]

    def release():
        dtype, _, cells = of_types(draw, kinds, objects)
        own = stranger(draw, ["x", "date", "value"], *[cells] * STEPS, most=1)
        columns = placed(draw, others, [] if own is None else [(own[0], column(own[1][0], dtype))])
        table = convert(pd.DataFrame({"t": column(times[1], times[0]), **dict(columns)}))
        return lambda: design.release(table, time="t", timepts=times[3], group=group, rng=0)

    return design, release


ARRAYS = {
    "array": lambda rows, ids: np.array(rows, float),
    "masked": lambda rows, ids: np.ma.masked_invalid(np.array(rows, float)),
    "lists": lambda rows, ids: [list(row) for row in rows],
    "objects": lambda rows, ids: np.stack([column(row, object).to_numpy() for row in rows]),
    "Dask": lambda rows, ids: da.from_array(np.array(rows, float), (10, 2)),
    "xarray": lambda rows, ids: xr.DataArray(np.array(rows, float), {"id": ids}, ("id", "time")).T,
    "responses": lambda rows, ids: [
        ct.TimeResponseData(np.arange(STEPS), np.array(row, float), issiso=True)
        for row in rows
    ],
}  # fmt: skip
BY_ROW = {
    "list": lambda names, ids: list(names),
    "array": lambda names, ids: column(names, object).to_numpy(),
    "series": lambda names, ids: column(names, object),
    "filtered series": lambda names, ids: column(names, object).set_axis(row_numbers(ids)),
}
BY_ID = {
    "dict": lambda names, ids: dict(zip(ids, names, strict=True)),
    "series of ids": lambda names, ids: column(names, object).set_axis(ids),
    "series of all ids": lambda names, ids: pd.Series({k: GROUPS[c] for k, c in CROWDS} | {0: 1}),
}


def row_numbers(ids):
    """As filtering leaves them: a RangeIndex with the stranger's row, and not without it."""
    return pd.RangeIndex(len(ids)) if len(ids) > len(CROWDS) else np.delete(np.arange(25), 4)


def array(draw, form):
    design, cells = mechanism(1, "mean"), OBJECTS if form in ("lists", "objects") else FLOATS
    groups = draw(st.sampled_from([*(BY_ROW | (BY_ID if form == "xarray" else {})).values()]))
    others = [(k, GROUPS[crowd], *np.roll([3.0, 0, 0], crowd).tolist()) for k, crowd in CROWDS]

    def release():
        own = stranger(draw, [0, 1, 7, 999], OBJECTS, *[cells] * STEPS, most=1)
        rows = placed(draw, others, [] if own is None else [(own[0], *own[1][0])])
        ids, names = [row[0] for row in rows], [row[1] for row in rows]
        data = ARRAYS[form]([row[2:] for row in rows], ids)
        return lambda: design.release(data, group=groups(names, ids), rng=0)

    return design, release


def step(draw, form):
    design, as_given = mechanism(1, "mean"), BY_ROW[form]
    named = draw(st.sampled_from([None, *BY_ROW.values()]))
    groups = draw(st.sampled_from([*(BY_ROW | (BY_ID if named else {})).values()]))
    others = [(k, GROUPS[k % 3], 3.0 * (k % 3 == 0)) for k, _ in CROWDS]  # A shift moves them all.

    def release():
        own = stranger(draw, [0, 1, 7, 999, "x", None, 1e300], OBJECTS, OBJECTS, most=2)
        rows = placed(draw, others, [] if own is None else [(own[0], *row) for row in own[1]])
        # Without ids, a second row would be a second participant.
        rows = rows if named else list({row[0]: row for row in rows}.values())
        ids, names, readings = map(list, zip(*rows, strict=True))
        stream = design.stream(rng=0)

        def run():
            labels = named and named(ids, ids)
            stream.step(as_given(readings, ids), ids=labels, group=groups(names, ids))
            return stream

        return run

    return design, release


COMBINE = st.sampled_from(["mean", "sum"])
FORMS = [
    *((long_table, library) for library in PANDAS | TYPED),
    *((wide_table, library) for library in ("pandas", "filtered", "Dask", "polars", "pyarrow")),
    *((array, form) for form in ARRAYS),
    *((step, form) for form in BY_ROW),
]
# Those that docs/data.md lists.
REFUSALS = (
    "too large to tell whole numbers apart", "duplicate", "different lengths", "None or NaN",
    "by position or by its index", "one name for each participant",
)  # fmt: skip


def observed(run):
    """The noisy channel, and all else that can be seen; or None after a listed refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = run()
        except PrivateRefusalError as refusal:
            assert any(cause in str(refusal) for cause in REFUSALS), refusal
            return None
    told = [str(each.message) for each in caught if each.category is not dpc.ModelWarning]
    if isinstance(result, ct.TimeResponseData):
        return np.asarray(result.channel), (told, result.output_labels, repr(result.time))
    return np.asarray(result.channel), (told, result.steps)


@pytest.mark.parametrize(("form", "how"), FORMS, ids=lambda each: getattr(each, "__name__", each))
def test_one_participant_moves_the_channel_by_at_most_the_sensitivity(form, how):
    compared = []
    examples = 150 if (form, how) == (long_table, "pandas") else 40 if form is step else 12

    @settings(
        max_examples=examples, deadline=None, derandomize=True, database=None,
        suppress_health_check=list(HealthCheck),
    )  # fmt: skip
    @given(st.data())
    def compare(data):
        design, release = form(data.draw, how)
        one, other = observed(release()), observed(release())
        if one is not None and other is not None:
            # Each noisy value is rounded to a grid that is far finer than this.
            assert np.linalg.norm(one[0] - other[0]) <= design.sensitivity + 1e-3
            assert one[1] == other[1]
            compared.append(True)

    with dask.config.set({"dataframe.convert-string": False, "scheduler": "sync"}):
        compare()
    assert len(compared) > examples / 6  # Not nearly all were refused.
