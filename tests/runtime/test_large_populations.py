import os

import dask
import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from populations import correlated

import dpcontrol as dpc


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


def test_on_a_cluster(case, client):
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
