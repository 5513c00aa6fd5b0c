"""The cache of compiled code, tried on a copy of the compiler package with one small kernel."""

import importlib
import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

import dpcontrol as dpc
from dpcontrol.core.compiler import kernels

PACKAGE = Path(dpc.__file__).parent
KERNEL = """
from .core.compiler.jit import floats, kernel
from .core.compiler.lanes import load, store

@kernel(floats(1))
def double(values):
    store(values, 0, load(values, 0) + load(values, 0))
"""
DOUBLED = [6] * 8 + [3] * 8


@pytest.fixture
def copy(tmp_path):
    if not hasattr(os, "fork"):
        pytest.skip("each run is a fork")
    kernels("core.noise")  # Starts Numba once, for all the forks.
    folder = tmp_path / "installed"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(PACKAGE / "core" / "compiler", folder / "core" / "compiler", ignore=ignored)
    shutil.copy(PACKAGE / "progress.py", folder)
    (folder / "small.py").write_text(KERNEL)
    return folder


def _start(folder, lose_folder):
    sys.path.insert(0, str(folder.parent))
    sys.dont_write_bytecode = True
    numba.config.CACHE_DIR = ""
    os.environ["HOME"] = os.environ["XDG_CACHE_HOME"] = str(folder / "small.py")  # Not a folder.
    if lose_folder:
        jit = importlib.import_module("installed.core.compiler.jit")
        attach = jit.attach_cache
        jit.attach_cache = lambda dispatcher: (attach(dispatcher), block(folder))
    double, values = importlib.import_module("installed.small").double, np.full(16, 3.0)
    double(values)
    return values.tolist(), bool(double.stats.cache_hits)


def run(folder, lose_folder=False):
    """The kernel's result in a new process, and whether it came from the cache."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_start, folder, lose_folder).result()


def block(folder):
    """Leave nowhere to write. Permissions would not stop an administrator, but a file does."""
    shutil.rmtree(folder / "__pycache__", ignore_errors=True)
    (folder / "__pycache__").touch()


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("__init__.py", "LANES = 8", "LANES = 4", [6] * 4 + [3] * 12),
        ("lanes.py", '"fadd"', '"fmul"', [9] * 8 + [3] * 8),
    ],
)
def test_an_upgrade_never_runs_the_old_code(copy, file, old, new, expected):
    assert [run(copy), run(copy)] == [(DOUBLED, False), (DOUBLED, True)]
    path = copy / "core" / "compiler" / file
    path.write_text(path.read_text().replace(old, new))
    assert run(copy) == (expected, False)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_damaged_files_are_replaced(copy, suffix):
    def flipped(data):
        middle = len(data) // 2
        return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]

    run(copy)
    for damage in (lambda data: b"", lambda data: data[:-20], flipped):
        for path in copy.glob(f"__pycache__/*.{suffix}"):
            path.write_bytes(damage(path.read_bytes()))
        assert run(copy)[0] == DOUBLED
    assert run(copy) == (DOUBLED, True)


def test_no_folder_to_write_to(copy):
    assert run(copy, lose_folder=True) == (DOUBLED, False)
    assert run(copy) == (DOUBLED, False)


def test_a_disabled_compiler_gets_a_clear_message():
    program = "import dpcontrol as dpc; dpc.gaussian_mechanism(0, 1, dpc.Budget(1, 1e-5))"
    result = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        cwd=PACKAGE.parent,
        capture_output=True,
        text=True,
    )
    assert result.stderr.strip().endswith("unset NUMBA_DISABLE_JIT")
