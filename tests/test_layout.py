import ast
import importlib.util
import subprocess
import sys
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
    program = f"import sys, dpcontrol; print(sorted({heavy} & set(sys.modules)))"
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=PACKAGE.parent
    )
    assert result.stdout == "[]\n", result.stderr


def test_the_manual_lists_the_files_that_the_guarantee_rests_on():
    """They are what the assembly, the parties and `choose_clip` reach in data/ and runtime/."""
    graph = {}
    for parts, name in imports():
        graph.setdefault("/".join(parts[1:]), set()).add("/".join(name.split(".")[1:]))
    graph["runtime/fronts/presence"].add("runtime/fronts/kernels")  # Loaded by its name.
    reached = set()
    waiting = {"mechanism/assembly", "runtime/servers", "runtime/stream", "runtime/census"}
    while waiting:
        reached.add(module := waiting.pop())
        waiting |= {
            name for name in graph.get(module, ()) if name.startswith(("data/", "runtime/"))
        } - reached

    page = (PACKAGE.parent / "docs" / "proof.md").read_text()
    rows = [line.split("|") for line in page.split("|---|---|---|\n")[1].splitlines()]
    listed = {
        f"{part}/{name}"
        for row in rows
        for part, cell in zip(("data", "runtime"), row[2:4], strict=True)
        for name in cell.replace("`", "").split()
    }
    assert listed == reached - {"mechanism/assembly"}
