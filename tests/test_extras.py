"""Each extra runs its example in the manual, with every library that it does not install hidden."""

import configparser
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
SETUP = configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg")
EXTRAS = SETUP["options.extras_require"]
FOR_CONTRIBUTORS = {"test", "lint", "docs", "benchmarks"}

HIDE = """
import sys
from importlib.machinery import PathFinder

class Hiding(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in {hidden} else super().find_spec(name, path, target)

sys.meta_path[sys.meta_path.index(PathFinder)] = Hiding
sys.path.insert(0, {root!r})
"""


def installed_by(lines):
    """The distributions that pip would install for these requirements."""
    waiting, seen = [Requirement(line) for line in lines if line], set()
    while waiting:
        wanted = waiting.pop()
        for extra in ("", *wanted.extras):
            if (key := (canonicalize_name(wanted.name), extra)) not in seen:
                seen.add(key)
                needs = map(Requirement, metadata.requires(wanted.name) or [])
                waiting += [n for n in needs if not n.marker or n.marker.evaluate({"extra": extra})]
    return {name for name, _ in seen}


def example(heading):
    section = (ROOT / "docs" / "install.md").read_text().split(f"# {heading}\n")[1]
    return re.search(r"```python\n(.*?)```", section, re.DOTALL)[1]


@pytest.mark.parametrize("extra", sorted(set(EXTRAS) - FOR_CONTRIBUTORS))
def test_an_extra_runs_its_example(extra, tmp_path):
    lines = SETUP["options"]["install_requires"] + EXTRAS[extra]
    present = installed_by(lines.splitlines()) | {"dpcontrol"}
    hidden = {
        module
        for module, owners in metadata.packages_distributions().items()
        if not present & set(map(canonicalize_name, owners))
    }
    assert "pytest" in hidden
    program = HIDE.format(hidden=hidden, root=str(ROOT)) + example("Extras")
    program += example(f"`{extra}`")
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
