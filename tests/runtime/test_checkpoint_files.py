"""A checkpoint never undoes another run, and leaves nothing private lying about."""

import multiprocessing
import os
import signal

import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.runtime import disk

QUERY = dpc.SeriesQuery(1, clip=(0, 3), window=1, count=3)
MECHANISM = dpc.design(QUERY, dpc.Budget(1, 1e-5), servers=2)
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="the processes are started by a fork")


def test_a_file_that_has_moved_on_is_not_overwritten(tmp_path):
    path, first = tmp_path / "state.json", MECHANISM.stream()
    first.checkpoint(path)
    one, twin = MECHANISM.stream(resume=path), MECHANISM.stream(resume=path)
    for _ in range(2):
        one.step(np.ones((3, 20)))
        one.checkpoint(path)
    for stale in twin, first:
        stale.step(np.ones((3, 50)))
        with pytest.raises(ValueError, match="another run, which has reached step 40"):
            stale.checkpoint(path)
    assert MECHANISM.stream(resume=path).steps == 40


def test_a_design_is_never_replaced(tmp_path):
    MECHANISM.save(path := tmp_path / "design.json")
    for party in MECHANISM.stream(), MECHANISM.server(0):
        with pytest.raises(ValueError, match="holds a saved design"):
            party.checkpoint(path)
    assert dpc.load(path).sigma == MECHANISM.sigma


def test_no_older_copy_is_advised(tmp_path):
    (path := tmp_path / "state.json").write_text("{")
    with pytest.raises(ValueError, match="do not resume from an older copy"):
        MECHANISM.stream(resume=path)


def die_in(name, path):
    stream = MECHANISM.stream(resume=path)
    setattr(os, name, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
    stream.checkpoint(path)


@forks
@pytest.mark.parametrize("name", ["fsync", "replace"])
def test_a_kill_leaves_no_other_file_behind(name, tmp_path):
    MECHANISM.stream().checkpoint(path := tmp_path / "state.json")
    writer = multiprocessing.get_context("fork").Process(target=die_in, args=(name, path))
    writer.start()
    writer.join()
    assert writer.exitcode == -signal.SIGKILL or hasattr(disk.fcntl, "F_FULLFSYNC")
    assert MECHANISM.stream(resume=path).steps == 0
    assert list(tmp_path.iterdir()) == [path]


def race(path, shares, barrier, results):
    server = MECHANISM.server(0, resume=path)
    barrier.wait(60)
    try:
        results.put(server.step(shares).step)
    except ValueError:
        results.put(None)


@forks
def test_of_two_servers_resumed_from_one_file_only_one_sums_the_step(tmp_path):
    context, path = multiprocessing.get_context("fork"), tmp_path / "server.json"
    shares = np.array([MECHANISM.device().step(1.0)[0] for _ in range(3)])
    MECHANISM.server(0).checkpoint(path)
    for step in range(6):
        arguments = path, shares, context.Barrier(2), context.Queue()
        for _ in "ab":
            context.Process(target=race, args=arguments).start()
        assert {arguments[-1].get(timeout=60) for _ in "ab"} == {step, None}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no fcntl")
def test_the_full_sync_of_macos_is_used_where_it_exists(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(disk.fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(disk.fcntl, "fcntl", lambda _, command: calls.append(command))
    MECHANISM.stream().checkpoint(tmp_path / "state.json")
    assert calls == [51, 51]  # The file, and then its folder.
