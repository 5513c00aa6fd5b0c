"""A cache of compiled kernels that can neither change a result nor stop a release.

Numba's own cache notices changes to a kernel's file only, trusts what it reads, and ignores a
folder that it cannot write to. Here an entry is named by a digest of all that went into it, and
sealed with a digest of its bytes. An entry that fails in any way counts as absent.
"""

import contextlib
import functools
import hashlib
import os
import sys
import uuid
from pathlib import Path

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.misc.appdirs import AppDirs

_SEAL_BYTES = 32


def folders() -> list[Path]:
    """Where entries are looked for. They are written to the first that allows it."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / "dpcontrol"]
    own = AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [Path(__file__).parent / "__pycache__", Path(own) / "dpcontrol"]


def entry_name(kernel: str, source_digest: str) -> str:
    return f"{kernel}-{hashlib.sha256((source_digest + _platform()).encode()).hexdigest()[:32]}.bin"


@functools.cache
def _platform() -> str:
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = [module.__version__ for module in (numba, llvmlite, np)]
    return repr((processor, versions, sys.implementation.cache_tag, numba.config.BOUNDSCHECK))


def read(name: str, places: list[Path]) -> bytes | None:
    for folder in places:
        with contextlib.suppress(OSError):
            entry = (folder / name).read_bytes()
            if entry[:_SEAL_BYTES] == _seal(name, code := entry[_SEAL_BYTES:]):
                return code
    return None


def write(name: str, code: bytes, places: list[Path]) -> None:
    for folder in places:
        draft = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_seal(name, code) + code)
            os.replace(draft, folder / name)
            return
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()


def _seal(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
