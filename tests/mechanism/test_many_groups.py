"""A series with many groups: its prefilter is sparse, and public groups may have a total."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import dpcontrol as dpc
from dpcontrol.core import sparse
from dpcontrol.runtime import files

SHARP, USUAL = dpc.Budget(1e6, 1e-5), dpc.Budget(1, 1e-5)
KINDS = {
    "private": {"clip": (0, 3), "window": 2, "count": 140},
    "mean": {"clip": (0, 3), "window": 2, "statistic": "mean", "max_count": 140},
    "public": {"clip": (0, 3), "window": 96, "count": 140, "public_groups": True},
    "bound": {"clip": (0, 3), "bound": 1, "norm": 1, "count": 140, "public_groups": True},
}
READINGS, GROUP = np.random.default_rng(0).uniform(0, 3, (140, 6)), [*range(70)] * 2


def design(kind, budget=USUAL, **options):
    return dpc.design(dpc.SeriesQuery(1, groups=range(70), **KINDS[kind]), budget, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options", [{}, {"trusted": False}, {"trusted": False, "servers": 2}], ids=str
)
def test_sparse_and_dense_are_one_design(kind, options, monkeypatch, tmp_path):
    mechanism = design(kind, dpc.Budget(1, 0 if kind == "bound" else 1e-5), **options)
    stream = mechanism.stream(rng=0)
    stream.step(READINGS[:, None, :3], group=GROUP)
    stream.checkpoint(tmp_path / "state.json")
    mechanism.save(tmp_path / "sparse.json")
    assert sparse.is_sparse(dpc.load(tmp_path / "sparse.json")._plan.prefilters[0].D)

    monkeypatch.setattr(sparse, "MOST_DENSE", 1000)
    twin = dpc.load(tmp_path / "sparse.json")
    assert not sparse.is_sparse(twin._plan.prefilters[0].D) and twin.sigma == mechanism.sigma
    np.testing.assert_array_equal(twin.prefilters[0].D, mechanism.prefilters[0].D)
    later = twin.stream(resume=tmp_path / "state.json").step(READINGS[:, None, 3:], group=GROUP)
    np.testing.assert_allclose(later, stream.step(READINGS[:, None, 3:], group=GROUP), rtol=1e-9)


@pytest.mark.parametrize("servers", [None, 2])
def test_devices_of_many_groups(servers):
    mechanism = design("private", SHARP, trusted=False, servers=servers)
    sent = [
        mechanism.device().step(x, group=[g]) for x, g in zip(READINGS[:, 0], GROUP, strict=True)
    ]
    if servers:
        sent = [mechanism.server(k).step([shares[k] for shares in sent]) for k in range(2)]
    wanted = READINGS[:70, 0] + READINGS[70:, 0]
    np.testing.assert_allclose(mechanism.aggregator().step(sent), wanted, atol=0.3)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_the_largest_column_is_bounded_tightly(norm, size):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 90)) * (rng.random((30, 90)) < 0.3)
    exact = max(math.fsum(np.abs(column) ** norm) ** (1 / norm) for column in matrix.T)
    for form in (np.array, scipy.sparse.csr_array):
        assert exact < sparse.largest_column(form(size * matrix), norm) / size < exact * (1 + 1e-13)


@pytest.mark.parametrize("delta", [1e-5, 0])
@pytest.mark.parametrize("count", [24, None])
def test_the_row_of_the_total_is_certified(delta, count):
    query = dpc.SeriesQuery(
        1, clip=(-1, 3), window=8, count=count, groups=range(6), public_groups=True
    )
    mechanism, norm = dpc.design(query, dpc.Budget(1, delta)), 2 if delta else 1
    low = np.ones((24, 8))
    high, group = low.copy(), [*range(6)] * 4
    low[7], high[7] = -5, 5
    one, other = (mechanism.release(each, group=group, rng=0).channel for each in (low, high))
    assert len(one) == 7 and len(mechanism.release(low, group=group).innovations) == 7
    change = np.linalg.norm((one - other).ravel(), norm)
    assert (
        change == pytest.approx(mechanism.sensitivity, rel=2e-3) and change < mechanism.sensitivity
    )


def test_only_faint_public_groups_get_a_total():
    assert design("public").prefilters[0].noutputs == 71
    for mechanism in (design("public", SHARP), design("private"), design("bound")):
        assert mechanism.prefilters[0].noutputs == 70
    with pytest.raises(ValueError, match="diagonal"):  # A move would change more than a column.
        dpc.Mechanism(design("private").queries[0], USUAL, design("public").prefilters[0])


@pytest.mark.parametrize("kind", ["private", "public", "bound"])
def test_the_audit_passes(kind):
    assert dpc.audit(design(kind), trials=200, steps=4, rng=0).passed


def test_large_arrays_are_written_as_json_would_write_them(tmp_path):
    content = {"b": [{"base64": "QUJD" * 10**5, "shape": [1]}], "a": {"base64": "WFla" * 2000}}
    files.write(tmp_path / "file.json", "checkpoint", content)
    found = json.loads((tmp_path / "file.json").read_text())
    assert found["a"] == content["a"] and found["b"] == content["b"]
    (tmp_path / "file.json").write_text(json.dumps(found, indent=1, sort_keys=True))
    assert files.read(tmp_path / "file.json", "checkpoint")["b"] == content["b"]
    (tmp_path / "file.json").write_text(json.dumps(found).replace("QUJD", "QUJE", 1))
    with pytest.raises(ValueError, match="checksum"):
        files.read(tmp_path / "file.json", "checkpoint")


def test_too_many_groups_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 20,000"):
        dpc.SeriesQuery(1, clip=(0, 3), window=1, groups=range(10**12))


UNDER_A_CAP = """
import resource, sys
import numpy as np
import dpcontrol as dpc

def step(groups):
    query = dpc.SeriesQuery(1, clip=(0, 3), window=4, groups=range(groups))
    stream = dpc.design(query, dpc.Budget(1, 1e-5)).stream()
    assert stream.step(np.ones(groups), group=list(range(groups))).shape == (groups,)
    stream.checkpoint(sys.argv[1])

for kernel in vars(dpc.core.compiler.kernels("estimation.learned")).values():
    getattr(kernel, "compile", int)()
step(100)
with open("/proc/self/statm") as file:
    cap = int(file.read().split()[0]) * resource.getpagesize() + 700 * 10**6
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
step(10_000)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
def test_ten_thousand_groups_need_less_memory_than_one_dense_matrix(tmp_path):
    command = [sys.executable, "-c", UNDER_A_CAP, str(tmp_path / "state.json")]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stderr


def test_groups_go_on_from_release_2():
    """The digest, the checkpoint and the later values are from that release."""
    options, budget = {"clip": (0, 3), "window": 2, "seasons": [16]}, dpc.Budget(5, 1e-5)
    wide = dpc.design(dpc.SeriesQuery(1, groups=range(100), count=200, **options), budget)
    digest = "efdb8c23cb3e51565ce9b119aab4c40fe7c19b953fa97d1a3a989eae262ade1b"
    assert wide._pipeline.identity.digest == digest

    means = dpc.design(dpc.SeriesQuery(1, groups=range(2), statistic="mean", **options), budget)
    stream = means.stream(resume=Path(__file__).parents[1] / "fixtures/groups_checkpoint_v2.json")
    readings = 1.5 + np.sin(np.arange(47, 70) * np.pi / 8) * np.linspace(0.2, 1.4, 200)[:, None]
    later = stream.step(readings[:, None], group=[0, 1] * 100)[:, [0, 1, 12, 22]]
    wanted = [[1.177111, 1.522641, 0.743626, 2.226754], [1.147793, 1.486392, 0.771175, 2.223377]]
    np.testing.assert_allclose(later, wanted, atol=1e-6)
