"""Run the benchmarks: ``python -m benchmarks [name ...]``. Exits with 1 if a target is missed."""

import argparse
import importlib
import os
import pkgutil
import sys
from pathlib import Path

# Ratios are between single threads; this has to be set before NumPy loads.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def main() -> int:
    found = pkgutil.iter_modules([str(Path(__file__).parent)])
    available = sorted({module.name for module in found} - {"__main__", "harness"})
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(available)}; all by default")
    names = parser.parse_args().names or available
    if unknown := sorted(set(names) - set(available)):
        parser.error(f"no benchmark is named {unknown[0]}; choose from {', '.join(available)}")

    missed = 0
    for name in names:
        print(f"\n### {name}\n\n| Work | Measured | Target | Note |\n|---|---|---|---|", flush=True)
        for work, measured, target, met, note in importlib.import_module(
            f"benchmarks.{name}"
        ).run():
            missed += not met
            verdict = "" if met else " **MISSED**"
            print(f"| {work} | {measured:.5g} | {target}{verdict} | {note} |", flush=True)
    print(f"\nTargets missed: {missed}")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
