"""Each reading enters the sum exactly once, whatever the table's form, labels and order."""

import control as ct
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dpcontrol as dpc

STEPS = 3
HOURS = pd.date_range("2025-03-30", periods=STEPS, freq="h", tz="Europe/Zurich", name="time")
COLUMNS = {"id": "who", "time": "time", "value": "kwh"}
# Readings are different powers of 4, so a total shows how often each one entered.
MECHANISMS = {
    count: dpc.output_perturbation(
        dpc.FilterQuery(ct.tf(1, 1, 3600), bound=1e-3, count=count), dpc.Budget(10, 1e-5)
    )
    for count in range(1, 6)
}
ORDINARY = st.lists(st.integers(-3, 300), min_size=1, max_size=5, unique=True) | st.lists(
    st.text("abAB é", min_size=1, max_size=3).filter(str.strip), min_size=1, max_size=5, unique=True
)
AWKWARD = st.lists(
    st.sampled_from(
        [None, np.nan, pd.NA, pd.NaT, "", "nan", 0, 0.0, "0", 1, True, "1", -1, (1, 2)]
    ),
    min_size=1,
    max_size=5,
)
WIDE = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "polars": lambda table: pl.from_pandas(table.rename(columns=str).reset_index()),
    "pyarrow": lambda table: pa.Table.from_pandas(table.rename(columns=str)),
    "xarray": lambda table: xr.DataArray(table, dims=("time", "who")),
    "xarray, turned": lambda table: xr.DataArray(table.T, dims=("who", "time")),
}
LONG = {
    "pandas": lambda table: table,
    "categories": lambda table: table.astype({"who": "category"}),
    "Arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "indexed": lambda table: table.set_index(["who", "time"]),
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "Dask": lambda table: dd.from_pandas(table.reset_index(drop=True), 3),
}
seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def readings_of(labels):
    return 4.0 ** np.arange(len(labels)) + 1024 * np.arange(STEPS)[:, None]


def long_table(labels, ids, order):
    rows = {"who": ids, "time": HOURS.repeat(len(labels)), "kwh": readings_of(labels).ravel()}
    return pd.DataFrame(rows).sample(frac=1, random_state=order)


def once(labels, table, **columns):
    released = MECHANISMS[len(labels)].release(table, rng=0, **columns)
    np.testing.assert_allclose(released.outputs, readings_of(labels).sum(axis=1), atol=0.01)


@seeded
@given(ORDINARY, st.sampled_from(list(WIDE)), st.integers(0, 99))
def test_wide_tables(labels, form, order):
    table = pd.DataFrame(readings_of(labels), HOURS, labels)
    once(labels, WIDE[form](table.sample(frac=1, random_state=order)))


@seeded
@given(ORDINARY, st.sampled_from(list(LONG)), st.integers(0, 99))
def test_long_tables(labels, form, order):
    once(labels, LONG[form](long_table(labels, labels * STEPS, order)), **COLUMNS)


@settings(seeded, max_examples=300)
@given(AWKWARD, st.booleans(), st.sampled_from(["refuse", 0]), st.integers(0, 99))
def test_awkward_labels_are_read_once_or_refused(labels, wide, missing, order):
    table, columns = long_table(labels, pd.Series(labels * STEPS, dtype=object), order), COLUMNS
    if wide:
        names = pd.Index(labels, dtype=object, tupleize_cols=False)
        table, columns = pd.DataFrame(readings_of(labels), HOURS, names), {}
    try:
        once(labels, table, missing=missing, **columns)
    except ValueError as refusal:
        assert any(cause in str(refusal) for cause in ("duplicate", "no 'who'", "count=")), refusal
