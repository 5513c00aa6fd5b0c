"""Kernels: the loops that must be fast. Numba is imported only when data arrives.

A kernel has one source and two forms, which give the same bits. The compiled form is some hundred
times faster, but takes seconds to make. So small jobs run the source as Python. `choice.py` says
which form runs when.
"""

import functools
import importlib
from pathlib import Path
from types import ModuleType
from typing import Any

LANES = 8  # Prefilters that run side by side: two AVX2 registers, or one of AVX-512.

_PACKAGE = __name__.removesuffix(".core.compiler")


@functools.cache
def kernels(package: str) -> ModuleType:
    """The `kernels` module of one of our packages."""
    return importlib.import_module(f"{_PACKAGE}.{package}.kernels")


@functools.cache
def every_kernel() -> list[Any]:
    """The kernels of all our packages."""
    root = Path(__file__).parents[2]
    for path in sorted([*root.rglob("kernels.py"), *root.rglob("kernels/*.py")]):
        parts = path.relative_to(root).with_suffix("").parts
        importlib.import_module(".".join([_PACKAGE, *parts]).removesuffix(".__init__"))
    return [each for each in _choice().DEFINED if each.name.startswith(f"{_PACKAGE}.")]


def go_live(stream: object) -> None:
    """Do now what would delay a step, and keep the compiler out of the steps of `stream`.

    Whatever is stepped in real time calls this when it is made.
    """
    _choice().go_live(stream, every_kernel())


def _choice() -> ModuleType:
    return importlib.import_module(f"{__name__}.choice")
