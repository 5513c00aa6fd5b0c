"""What is too large is refused, and not tried until memory runs out."""

import subprocess
import sys

import pytest

PROGRAM = """
import resource, sys
import control as ct, numpy as np, dpcontrol as dpc

budget = dpc.Budget(1, 1e-5)
huge = ct.ss(0.5 * np.eye(5000), np.ones((5000, 1)), np.ones((1, 5000)), 0, dt=1)
small = ct.ss(0.5, [[1, 0]], 1, [[0, 1]], dt=1)
with open(sys.argv[1], "wb") as file:
    file.truncate(200 * 2**20)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))

def average(taps):
    return ct.tf(np.ones(taps) / taps, np.eye(1, taps)[0], dt=1)

for attempt in [
    lambda: dpc.design(dpc.StateQuery(huge, np.ones((1, 5000)), bound=1), budget),
    lambda: dpc.design(dpc.FilterQuery(huge, bound=1), budget),
    lambda: dpc.design(dpc.FilterQuery(average(10**4), bound=1), budget),
    lambda: dpc.design(dpc.FilterQuery(average(10**5), bound=1, norm=1), budget),
    lambda: dpc.StateQuery(average(10**4), np.ones((1, 9999)), bound=1),
    lambda: dpc.load(sys.argv[1]),
    lambda: dpc.simulate(dpc.StateQuery(small, 1, bound=1, count=1e12), 10),
    lambda: dpc.simulate(dpc.FilterQuery(average(2), bound=1), 10**12),
]:
    try:
        attempt()
        print("accepted")
    except (ValueError, dpc.DesignError) as refusal:
        print(refusal)
"""
CAUSES = ["states", "states", "FIR", "FIR", "states", "MB", "simulate stops", "simulate stops"]


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_refusals_under_a_memory_cap(tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path / "design.json"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    for cause, message in zip(CAUSES, result.stdout.splitlines(), strict=True):
        assert cause in message
