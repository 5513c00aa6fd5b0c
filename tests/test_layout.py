import ast
import importlib.util
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import dpcontrol as dpc

PACKAGE = Path(dpc.__file__).parent


def imports():
    """Each (module, what it imports), leaving out imports made for annotations only."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        tree = ast.parse(path.read_text())
        tree.body = [node for node in tree.body if not isinstance(node, ast.If)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((parts, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or node.names[0].name)
                yield parts, importlib.util.resolve_name(name, ".".join(parts[:-1]))


def test_the_core_imports_no_solver():
    used = {name.split(".")[0] for parts, name in imports() if parts[1] == "core"}
    allowed = {"control", "dpcontrol", "flint", "llvmlite", "numba", "numpy", "scipy", "slycot"}
    assert used - sys.stdlib_module_names <= allowed


def test_heavy_packages_load_only_when_needed():
    heavy = {"dask", "mosek", "numba", "pandas", "picos", "sympy"}
    program = f"import sys; from dpcontrol import *; print(sorted({heavy} & set(sys.modules)))"
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=PACKAGE.parent
    )
    assert result.stdout == "[]\n", result.stderr


def modules():
    paths = (path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py")
    return {path.relative_to(PACKAGE).with_suffix("").as_posix() for path in paths}


def test_the_manual_says_of_every_file_whether_the_guarantee_rests_on_it():
    """A file's own entry counts before that of its folder."""
    page = (PACKAGE.parent / "docs" / "proof.md").read_text()
    tables = page[page.index("### The files of claim 1") :].splitlines()
    cells = [line.split("|")[2] for line in tables if line.startswith("| ")]
    listed = [name for cell in cells for name in re.findall("`([^`]+)`", cell)]
    assert len(set(listed)) == len(listed)
    folders = tuple(name for name in listed if name.endswith("/"))
    assert {name for name in modules() if not name.startswith(folders)} <= set(listed)
    assert set(listed) - set(folders) <= modules()


def test_no_class_name_is_used_twice():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []
