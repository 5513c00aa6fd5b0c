"""A cache of compiled kernels that can neither change a result nor stop a release.

Numba's own cache notices changes to a kernel's file only, and trusts what it reads. Here each
entry is sealed with a digest of its bytes and of all that went into it. An entry that fails in any
way is compiled again.
"""

import contextlib
import hashlib
import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


def attach_cache(dispatcher: Any) -> None:
    """Cache this function, unless there is no folder to write to or no source to read."""
    with contextlib.suppress(Exception):
        cache = _OptionalCache(dispatcher.py_func)
        cache._cache_file = _SealedFiles(cache._cache_file, _ingredients(dispatcher.py_func))
        dispatcher._cache = cache


def _ingredients(function: Callable[..., Any]) -> bytes:
    """The sources and the constants that can be compiled into `function`."""
    names = function.__globals__
    helpers = [value.py_func for value in names.values() if numba.extending.is_jitted(value)]
    files = {Path(inspect.getfile(each)) for each in (function, *helpers)}
    files |= {Path(__file__), *Path(__file__).parent.glob("*.py")}
    constants = {name: value for name, value in names.items() if isinstance(value, int | float)}
    settings = repr((function.__qualname__, sorted(constants.items()), numba.__version__))
    return b"".join(file.read_bytes() for file in sorted(files)) + settings.encode()


class _OptionalCache(FunctionCache):
    """Goes on without the cache after any failure, such as a disk that has filled up."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):  # Damaged pickles raise errors of every kind.
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


class _SealedFiles:
    """Stands between Numba and its index and data files."""

    def __init__(self, files: Any, ingredients: bytes) -> None:
        self._files, self._ingredients = files, ingredients

    def _seal(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(self._ingredients + repr(key).encode() + code).digest()

    def load(self, key: Any) -> Any:
        seal, code = self._files.load(key) or (None, b"")
        return pickle.loads(code) if seal == self._seal(key, code) else None

    def save(self, key: Any, compiled: Any) -> None:
        code = dumps(compiled)
        entry = self._seal(key, code), code
        try:
            self._files.save(key, entry)
        except Exception:  # The index is damaged, so start a new one.
            self._files.flush()
            self._files.save(key, entry)
