"""What a kernel is made of: its own source, its helpers' and the constants that they name."""

import ast
import functools
import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

_SHARED = ("__init__.py", "jit.py", "lanes.py", "native.py")  # These shape every compiled kernel.


class KernelSource:
    """Read when the kernel is defined, so that a later upgrade on disk cannot be mistaken for it.

    Raises `OSError` where the package was installed without its sources.
    """

    def __init__(self, function: FunctionType) -> None:
        functions, constants = [function], []
        for caller in functions:  # The list grows as helpers are found.
            for name, value in named_globals(caller):
                if (helper := python_function(value)) and helper not in functions:
                    functions.append(helper)
                elif isinstance(value, int | float | complex | tuple | np.generic | np.ndarray):
                    constants.append((name, value.tolist() if hasattr(value, "tolist") else value))
        files = [Path(inspect.getfile(each)) for each in functions]
        texts = [_read(file) for file in (*files, *map(Path(__file__).with_name, _SHARED))]
        self._texts = dict(zip(functions, texts, strict=False))
        ingredients = repr((function.__qualname__, constants)) + "".join(dict.fromkeys(texts))
        self.digest = hashlib.sha256(ingredients.encode()).hexdigest()

    def definition(self, function: FunctionType) -> ast.FunctionDef:
        """A new syntax tree of the kernel, or of one of its helpers."""
        lines = self._texts[function].splitlines(keepends=True)
        skipped = function.__code__.co_firstlineno - 1
        last = max(end or 0 for _, end, _, _ in function.__code__.co_positions())
        # The definition ends where the next unindented line starts, short of a closing bracket.
        while last < len(lines) and lines[last][0] in " \n)":
            last += 1
        [tree] = ast.parse("\n" * skipped + "".join(lines[skipped:last])).body
        assert isinstance(tree, ast.FunctionDef)
        return tree


def named_globals(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The variables of its module that a function may read."""
    codes = [function.__code__]
    for code in codes:
        codes.extend(inner for inner in code.co_consts if isinstance(inner, CodeType))
    for name in dict.fromkeys(name for code in codes for name in code.co_names):
        if name in function.__globals__:
            yield name, function.__globals__[name]


def python_function(value: Any) -> FunctionType | None:
    """The function behind a helper or a kernel."""
    function = getattr(value, "py_func", value)
    return function if isinstance(function, FunctionType) else None


@functools.cache
def _read(file: Path) -> str:
    return file.read_text(encoding="utf-8")
