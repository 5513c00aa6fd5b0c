"""Starting with an empty cache: the README's examples, and the first step of a stream."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from .harness import Row, at_most, time_ratio

ROOT = Path(__file__).parents[1]
IMPORTS = "import control as ct\nimport numpy as np\nimport dpcontrol as dpc\n"

STEPS = """
import time
from benchmarks.harness import CAR, traffic
budget, y = dpc.Budget(1, 1e-5), np.random.default_rng(0).random(200)
{}
for _ in range(6):
    start = time.perf_counter()
    step()
    print(time.perf_counter() - start)
"""
_STREAM = "stream = dpc.design({}, budget).stream(); step = lambda: stream.step(y)"
STREAMS = {
    "a model": _STREAM.format("traffic()"),
    "varying presence": _STREAM.format(
        "dpc.StateQuery(CAR, [[0, 1]], private=[0], bound=100, count=200, presence='varying')"
    ),
    "a series": _STREAM.format("dpc.SeriesQuery('15min', clip=(0, 1), window=4, seasons=['1D'])"),
    "a device": "device = dpc.design(traffic(), budget, trusted=False).device()\n"
    "step = lambda: device.step(y[0])",
    "two servers and their aggregator": """
mechanism = dpc.design(traffic(1, clip=(0, 1)), budget, trusted=False, servers=2)
device, aggregator = mechanism.device(), mechanism.aggregator()
servers = mechanism.server(0), mechanism.server(1)
step = lambda: aggregator.step([s.step([share]) for s, share in zip(servers, device.step(y[0]))])
""",
}


def run_cold(program: str) -> str:
    """Run a program in a process of its own with an empty cache, and return what it prints."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "MPLBACKEND": "Agg"}
        command = [sys.executable, "-c", program]
        return subprocess.check_output(command, env=settings, cwd=ROOT, text=True)


def run() -> Iterator[Row]:
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    for number, example in enumerate(examples, 1):
        ratio = time_ratio(
            lambda example=example: run_cold(IMPORTS + example),
            lambda: run_cold("import control"),
            repeat=2,
        )
        yield at_most(f"README example {number}, empty cache: time / import control", ratio, 4)
    for name, making in STREAMS.items():
        first, *others = (
            1e3 * float(line) for line in run_cold(IMPORTS + STEPS.format(making)).split()
        )
        later = statistics.median(others)
        work = f"first step, {name}, empty cache: ms more than a later one"
        yield at_most(work, first - later, 50, f"a later one takes {later:.1f} ms")
