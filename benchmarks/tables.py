"""Releasing tables, against pandas' own sums of them; and the memory that lazy tables take."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import control as ct
import numpy as np
import pandas as pd

import dpcontrol as dpc

from .harness import Row, at_most

METERS, STEPS = 10_000, 1_000
COLUMNS = {"id": "meter", "time": "time", "value": "kwh"}
SCANS = {
    "Dask": "import dask.dataframe as dd; table = dd.read_parquet(files)",
    "polars": "import polars as pl; table = pl.scan_parquet(files)",
    "DuckDB": "import duckdb; table = duckdb.read_parquet(files)",
    "pyarrow": "import pyarrow.dataset as ds; table = ds.dataset(files)",
}
# A fresh process reads its own peak, which ru_maxrss would inherit from this one.
PEAK = """
import sys
from benchmarks.tables import COLUMNS, METERS, plain_sum
files = sys.argv[1:]
{scan}
plain_sum(METERS * len(files) // 10).release(table, **COLUMNS)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def plain_sum(count: int) -> dpc.Mechanism:
    query = dpc.FilterQuery(ct.ss([], [], [], 1, dt=900), bound=1, count=count)
    return dpc.output_perturbation(query, dpc.Budget(1, 1e-5))


def wide_table(meters: np.ndarray) -> pd.DataFrame:
    readings = np.random.default_rng(0).random((STEPS, len(meters)))
    return pd.DataFrame(readings, pd.date_range("2025", periods=STEPS, freq="15min"), meters)


def long_table(wide: pd.DataFrame) -> pd.DataFrame:
    return wide.rename_axis(index="time", columns="meter").stack().rename("kwh").reset_index()


def cpu_ratio(ours: Callable[[], object], peer: Callable[[], object], repeat: int = 5) -> float:
    def spent(function: Callable[[], object]) -> float:
        start = time.process_time()
        function()
        return time.process_time() - start

    ours_spent, peer_spent = zip(*((spent(ours), spent(peer)) for _ in range(repeat)), strict=True)
    return min(ours_spent) / min(peer_spent)


def speed() -> Iterator[Row]:
    mechanism, wide = plain_sum(METERS), wide_table(np.arange(METERS))
    ratio = cpu_ratio(lambda: mechanism.release(wide), lambda: wide.sum(axis=1))
    yield at_most("Wide table of 1e7 readings, over pandas' sum(axis=1)", ratio, 2)

    def long_ratio(table: pd.DataFrame) -> float:
        return cpu_ratio(
            lambda: mechanism.release(table, **COLUMNS), lambda: table.groupby("time")["kwh"].sum()
        )

    long, work = long_table(wide), "Long table of 1e7 readings{}, over pandas' groupby(time).sum()"
    yield at_most(work.format(" by time"), long_ratio(long), 3)
    by_meter = long.sort_values("meter", kind="stable")
    yield at_most(work.format(" by meter"), long_ratio(by_meter), 3)
    yield at_most(work.format(", shuffled"), long_ratio(long.sample(frac=1, random_state=0)), 3)


def hidden_speed() -> Iterator[Row]:
    """With hidden presence each row is placed by `timepts`, and the rows of a step are combined."""
    wide = wide_table(np.arange(METERS // 5))
    table, hours = long_table(wide), wide.index[::4]
    query = dpc.SeriesQuery("1h", clip=(0, 3), window="1D", combine="sum")
    mechanism = dpc.design(query, dpc.Budget(1, 1e-5))

    def by_pandas() -> object:
        sums = table.groupby(["meter", table["time"].dt.floor("h")])["kwh"].sum()
        return sums.clip(0, 3).groupby("time").sum()

    work = "Quarter-hours to clipped hourly sums, 2e6 rows: {} over the same in pandas"
    for name, run, most in ("release", mechanism.release, 3), ("check", mechanism.check, 8):
        ratio = cpu_ratio(partial(run, table, timepts=hours, **COLUMNS), by_pandas, 3)
        yield at_most(work.format(name), ratio, most)


def _peak(command: list[str]) -> int:
    return int(subprocess.check_output(command).split()[-1])  # DuckDB prints a progress bar first.


def memory() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder, f"{index}.parquet")) for index in range(40)]
        for index, file in enumerate(files):
            long_table(wide_table(index * METERS // 10 + np.arange(METERS // 10))).to_parquet(file)
        for library, scan in SCANS.items():
            program = [sys.executable, "-c", PEAK.format(scan=scan)]
            small, large = (_peak(program + files[:n]) for n in (10, 40))
            work = f"Peak memory for 4e7 rows of Parquet over that for 1e7, {library}"
            yield at_most(work, large / small, 1.25, f"{large / 1024:.0f} MB")


def run() -> Iterator[Row]:
    yield from speed()
    yield from hidden_speed()
    if sys.platform == "linux":
        yield from memory()
