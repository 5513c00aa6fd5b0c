import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset
import pytest
from dask.distributed import Client, LocalCluster
from populations import correlated, total

import dpcontrol as dpc

COLUMNS = {"id": "meter", "time": "hour", "value": "kwh"}


def long_table(meters=200, hours=30):
    """Shuffled, so that each meter's rows lie in every partition."""
    cells = np.random.default_rng(0).permutation(meters * hours)
    return pd.DataFrame({"meter": cells // hours, "hour": cells % hours, "kwh": np.sin(cells)})


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def case(budget):
    query = correlated(3000, clip=(-4, 4))
    return dpc.output_perturbation(query, budget), dpc.simulate(query, 60, rng=0).readings


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_memory_mapped_arrays(case, dtype, tmp_path):
    mechanism, data = case
    np.save(tmp_path / "data.npy", data.astype(dtype))
    mapped = np.load(tmp_path / "data.npy", mmap_mode="r")
    expected = mechanism.release(data.astype(dtype).astype(float), rng=0).y
    np.testing.assert_array_equal(mechanism.release(mapped, rng=0).y, expected)


def test_on_a_cluster(case, client, budget, tmp_path):
    """One test, so that one cluster serves however the tests are spread over processes."""
    mechanism, data = case
    assert len({os.getpid(), *client.run(os.getpid).values()}) == 3

    lazy = da.from_array(data, chunks=(170, 1, 25))
    released = mechanism.release(lazy, rng=0)
    assert type(released.y) is np.ndarray
    np.testing.assert_array_equal(released.y, mechanism.release(data, rng=0).y)

    gappy = data.copy()
    gappy[2000, 1, 40] = np.nan
    lazy = da.from_array(gappy, chunks=(700, 1, 25))
    with pytest.raises(ValueError, match=r"participant 2000, signal 'y\[1\]' at step 40"):
        mechanism.release(lazy)
    filled = mechanism.release(lazy, missing=0, rng=0)
    np.testing.assert_array_equal(filled.y, mechanism.release(gappy, missing=0, rng=0).y)

    sent = client.submit(getattr, mechanism, "sigma").result()
    assert sent == mechanism.sigma

    table, mechanism = long_table(), dpc.design(total(200), budget)
    with pytest.raises(ValueError, match="duplicate"):
        mechanism.release(
            dd.from_pandas(pd.concat([table, table[:1]], ignore_index=True), 5), **COLUMNS
        )

    def die_in_the_shuffle(part, partition_info=None):
        """The first pass reads the times alone, and the second deals out the rows."""
        if partition_info and partition_info["number"] == 4:
            with (tmp_path / "passes").open("ab") as passes:
                passes.write(b".")
            if (tmp_path / "passes").stat().st_size == 2:
                os.kill(os.getpid(), signal.SIGKILL)
        return part

    lazy = dd.from_pandas(table, 5).map_partitions(die_in_the_shuffle, meta=table)
    released = mechanism.release(lazy, **COLUMNS, rng=0)
    assert (tmp_path / "passes").stat().st_size > 2
    np.testing.assert_array_equal(released.y, mechanism.release(table, **COLUMNS, rng=0).y)


@pytest.mark.parametrize("scan", [dd.read_parquet, pl.scan_parquet, pyarrow.dataset.dataset])
def test_scans_of_files_in_many_buckets(scan, budget, tmp_path, monkeypatch):
    monkeypatch.setattr("dpcontrol.data.deferred._ROWS_AT_ONCE", 700)
    table, mechanism = long_table(), dpc.design(total(200), budget)
    files = [str(tmp_path / f"{index}.parquet") for index in range(5)]
    for index, file in enumerate(files):
        (table[index::4] if index < 4 else table[:1]).to_parquet(file, index=False)
    with dask.config.set(scheduler="threads"):
        released = mechanism.release(scan(files[:4]), **COLUMNS, rng=0)
        with pytest.raises(ValueError, match="duplicate"):
            mechanism.release(scan(files), **COLUMNS)
    np.testing.assert_array_equal(released.y, mechanism.release(table, **COLUMNS, rng=0).y)


def test_tasks_draw_no_noise(case, monkeypatch):
    mechanism, data = case
    words, draws = dpc.core.noise.bits.RandomBits.words, []
    monkeypatch.setattr(
        "dpcontrol.core.noise.bits.RandomBits.words",
        lambda self, count: draws.append(count) or words(self, count),
    )

    def twice(graph, keys, **options):
        dask.get(graph, keys)
        result = dask.get(graph, keys)
        assert not draws
        return result

    with dask.config.set(scheduler=twice):
        mechanism.release(da.from_array(data, chunks=(1000, 2, 30)))
    assert draws[0] == 2 * 60
