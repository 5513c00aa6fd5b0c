"""Numba, set up for the kernels. It is imported only when data arrives."""

import functools
import importlib
from types import ModuleType

from ...progress import Progress

LANES = 8  # Prefilters that run side by side: two AVX2 registers, or one of AVX-512.


@functools.cache
def kernels(package: str) -> ModuleType:
    """The `kernels` module of one of our packages, compiled or read from the cache."""
    with Progress("dpcontrol") as progress:
        progress.update("compiling, which is needed only once")
        return importlib.import_module(f"dpcontrol.{package}.kernels")
