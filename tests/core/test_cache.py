"""When kernels are compiled and cached, tried on a copy of the compiler with small kernels."""

import contextlib
import importlib
import io
import multiprocessing
import os
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.core.compiler import native

PACKAGE = Path(dpc.__file__).parent
KERNELS = """
from ..core.compiler.jit import floats, kernel
from ..core.compiler.lanes import load, store

@kernel(floats(1), microseconds=lambda values: 1000 * len(values))
def double(values):
    store(values, 0, load(values, 0) + load(values, 0))

@kernel(floats(1))
def count(values):
    for _ in range(int(values[0])):
        for _ in range(10):
            values[1] += 1
"""
DOUBLED = [6] * 8 + [3] * 8


@pytest.fixture
def copy(tmp_path):
    if not hasattr(os, "fork"):
        pytest.skip("each run is a fork")
    native.build(lambda: 0, ())  # Starts Numba once, for all the forks.
    folder = tmp_path / "installed"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(PACKAGE / "core" / "compiler", folder / "core" / "compiler", ignore=ignored)
    (folder / "small").mkdir()
    (folder / "small" / "kernels.py").write_text(KERNELS)
    return folder


def _start(folder, job):
    sys.path.insert(0, str(folder.parent))
    sys.dont_write_bytecode = True
    os.environ.pop("NUMBA_CACHE_DIR", None)
    numba.config.reload_config()
    os.environ["HOME"] = os.environ["XDG_CACHE_HOME"] = __file__  # Not a folder.
    compiler = importlib.import_module("installed.core.compiler")
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        return job(compiler, compiler.kernels("small")), len(printed.getvalue().splitlines())


def large_job(compiler, small):
    small.double(values := np.full(10_000, 3.0))
    return values[:16].tolist()


def run(folder, job=large_job):
    """The job's result in a new process, and the number of lines that it printed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_start, folder, job).result()


def cache_of(folder):
    return folder / "core" / "compiler" / "__pycache__"


def small_job(compiler, small):
    small.double(values := np.full(16, 3.0))
    return values.tolist(), small.double.compiled is not None


def test_a_small_job_is_compiled_only_if_the_cache_has_it(copy):
    assert run(copy, small_job) == ((DOUBLED, False), 0)
    assert run(copy) == (DOUBLED, 1)
    assert run(copy, small_job) == ((DOUBLED, True), 0)


def many_small_jobs(compiler, small):
    for _ in range(200):
        small.double(np.zeros(16))
    small.count(values := np.array([1e6, 0.0]))
    return small.double.compiled is not None, small.count.compiled is not None, values[1]


def test_small_jobs_add_up_and_a_call_that_is_given_up_leaves_no_trace(copy):
    assert run(copy, many_small_jobs) == ((True, True, 1e7), 1)


def live_stream(compiler, small):
    compiler.go_live(stream := io.StringIO())
    results, deadline = set(), time.monotonic() + 120
    while small.double.compiled is None and time.monotonic() < deadline:
        small.double(values := np.full(1000, 3.0))
        results.add(tuple(values[:16]))
        time.sleep(0.02)
    stream.close()
    compiler.choice._background._stop(os.getpid())  # A pool's process skips its exit handlers.
    return results, small.double.compiled is not None


def test_a_live_stream_is_compiled_by_another_process_even_with_no_cache(copy):
    cache_of(copy).touch()  # Permissions would not stop an administrator, but a file does.
    assert run(copy, live_stream) == (({tuple(DOUBLED)}, True), 0)


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("__init__.py", "LANES = 8", "LANES = 4", [6] * 4 + [3] * 12),
        ("lanes.py", '"fadd"', '"fmul"', [9] * 8 + [3] * 8),
    ],
)
def test_an_upgrade_never_runs_the_old_code(copy, file, old, new, expected):
    assert [run(copy), run(copy)] == [(DOUBLED, 1), (DOUBLED, 0)]
    path = copy / "core" / "compiler" / file
    path.write_text(path.read_text().replace(old, new))
    assert run(copy) == (expected, 1)


def test_damaged_files_are_replaced(copy):
    def flipped(data):
        middle = len(data) // 2
        return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]

    run(copy)
    [path] = cache_of(copy).glob("*.bin")
    for damage in (lambda data: b"", lambda data: data[:-20], flipped):
        path.write_bytes(damage(path.read_bytes()))
        assert run(copy) == (DOUBLED, 1)
    assert run(copy) == (DOUBLED, 0)


def test_no_folder_to_write_to(copy):
    cache_of(copy).touch()
    assert [run(copy), run(copy)] == [(DOUBLED, 1)] * 2


def read_only_job(compiler, small):
    def refuse_writing(event, arguments):
        if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            raise PermissionError

    sys.addaudithook(refuse_writing)
    return large_job(compiler, small)


def test_a_filled_cache_is_used_where_it_cannot_be_written(copy):
    assert [run(copy, read_only_job), run(copy)] == [(DOUBLED, 1)] * 2
    assert run(copy, read_only_job) == (DOUBLED, 0)


def job_without_compiler(compiler, small):
    numba.config.DISABLE_JIT = True
    return large_job(compiler, small), small.double.compiled


def test_a_disabled_compiler_is_never_called(copy):
    assert run(copy, job_without_compiler) == ((DOUBLED, None), 0)
