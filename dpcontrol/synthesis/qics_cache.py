"""Import QICS so that it works where nothing can be written.

QICS asks Numba to cache its loops. Numba passes over a folder that it cannot write to, even a
filled one, and fails the import if that leaves none.
"""

import contextlib
import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CacheImpl


class _Locator:
    """Takes a folder that holds the function already, else one that can be written, else any."""

    # For NUMBA_CACHE_DIR, the package's __pycache__ and the user's cache, in that order.
    usual = tuple(CacheImpl._locator_classes[:3])

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> Any:
        if not function.__module__.startswith("qics."):
            return None
        kinds = cls.usual[:1] if numba.config.CACHE_DIR else cls.usual[1:]
        places = [kind(function, file) for kind in kinds]
        for place in places:
            with contextlib.suppress(OSError):
                if any(Path(place.get_cache_path()).glob(f"*.{function.__qualname__}-*.nbi")):
                    return place
        return next(filter(None, (kind.from_function(function, file) for kind in kinds)), places[0])


@functools.cache
def import_qics() -> None:
    CacheImpl._locator_classes.insert(0, _Locator)
    try:
        importlib.import_module("qics")
    finally:
        CacheImpl._locator_classes.remove(_Locator)
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("qics.")]
    for value in {id(each): each for module in modules for each in vars(module).values()}.values():
        if numba.extending.is_jitted(value):
            value._cache.save_overload = _if_possible(value._cache.save_overload)


def _if_possible(save: Callable[..., None]) -> Callable[..., None]:
    def attempt(*arguments: Any) -> None:
        with contextlib.suppress(OSError):
            save(*arguments)

    return attempt
