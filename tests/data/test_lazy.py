"""Lazy tables are read in parts, and leave no raw row behind."""

import os
import sys
import tempfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dpcontrol as dpc
from dpcontrol.data import deferred

COLUMNS = {"id": "id", "time": "t", "value": "v"}
TABLE = pd.DataFrame({"id": np.arange(600) % 200, "t": np.arange(600) // 200, "v": 1.0})


@pytest.fixture
def parts(monkeypatch, tmp_path):
    """The number of rows in each part that is read, and the files that are then to be seen."""
    seen, dealt = [], deferred._dealt

    def watched(part, *arguments):
        seen.append((len(deferred.to_pandas(part, "part")), os.listdir(tmp_path)))
        return dealt(part, *arguments)

    monkeypatch.setattr(deferred, "_ROWS_AT_ONCE", 128)
    monkeypatch.setattr(deferred, "_dealt", watched)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return seen


def check_total(table):
    query = dpc.SeriesQuery(1, clip=(0, 1), window=1, count=200)
    released = dpc.design(query, dpc.Budget(1e6, 1e-5)).release(table, **COLUMNS)
    np.testing.assert_allclose(released.outputs, [200] * 3, atol=0.1)


@pytest.mark.skipif(sys.platform == "win32", reason="there an open file keeps its name")
@pytest.mark.parametrize("library", ["Dask", "polars", "DuckDB"])
def test_parts_wait_in_a_file_without_a_name(library, parts):
    if library == "DuckDB":
        table = pytest.importorskip("duckdb").from_df(TABLE)
    else:
        table = pl.from_pandas(TABLE).lazy() if library == "polars" else dd.from_pandas(TABLE, 5)
    check_total(table)
    assert len(parts) >= 5 and all(rows <= 128 and not files for rows, files in parts)


def test_a_library_that_cannot_read_in_parts_warns(parts, monkeypatch):
    monkeypatch.delattr(pl.LazyFrame, "collect_batches")
    with pytest.warns(UserWarning, match="read into memory whole"):
        check_total(pl.from_pandas(TABLE).lazy())
