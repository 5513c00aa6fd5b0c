"""A type checker accepts a user's correct program, and finds each swapped argument."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import control as ct
import numpy as np

import dpcontrol as dpc

budget = dpc.Budget(1, 1e-5)
plant = ct.ss(0.9, [[1, 0]], 1, [[0, 1]], dt=1)
L = np.ones((1, 1))
query = dpc.StateQuery(plant, L, bound=1, count=10)
mechanism = dpc.design(query, budget)
accountant = dpc.Accountant(budget)
data = np.zeros((10, 50))
accountant.release(mechanism, data)
dpc.two_stage([query, query], budget)
dpc.simulate(query, 50)
dpc.SeriesQuery("15min", clip=(0, 3), window="1D", seasons=[96, "1W"], groups=["a", "b"])

dpc.design(budget, query)  # wrong
dpc.two_stage(budget, [query, query])  # wrong
dpc.StateQuery(L, plant, bound=1)  # wrong
dpc.simulate(50, query)  # wrong
accountant.release(data, mechanism)  # wrong
dpc.SeriesQuery("15min", clip=96, window=(0, 3))  # wrong
"""


def test_mypy_finds_swapped_arguments_and_nothing_else(tmp_path):
    pytest.importorskip("mypy")
    program, root = tmp_path / "program.py", Path(__file__).parents[1]
    program.write_text(PROGRAM)
    # From the root, mypy skips large dependencies and shares the cache of `make lint`.
    result = subprocess.run(
        [sys.executable, "-m", "mypy", program],
        capture_output=True,
        text=True,
        cwd=root,
        env=os.environ | {"MYPYPATH": str(root)},
    )
    found = set(re.findall(r"program\.py:(\d+): error: .*\[([a-z-]+)\]$", result.stdout, re.M))
    lines = enumerate(PROGRAM.splitlines(), start=1)
    wrong = {(str(number), "arg-type") for number, line in lines if line.endswith("# wrong")}
    assert found == wrong, result.stdout + result.stderr
