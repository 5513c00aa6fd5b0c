"""A second process that compiles kernels while a live stream goes on without them.

A thread would not do: the compiler is Python, and would keep taking the interpreter from the steps.
The process is told the kernels' names and nothing else, and hands them back through the cache.
"""

import atexit
import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

_PROGRAM = """
import importlib, os, pathlib, sys
spare, search_path, *names = sys.argv[1:]
sys.path[:] = search_path.split(os.pathsep)
if hasattr(os, "nice"):
    os.nice(5)
for module, name in (name.split(":") for name in names):
    getattr(importlib.import_module(module), name).compile(pathlib.Path(spare))
"""


class Background:
    """Runs one such process at a time, and ends it when this one ends."""

    def __init__(self) -> None:
        self._spare = ""
        self._asked: set[str] = set()
        self._process: subprocess.Popen[bytes] | None = None

    def spare_folders(self) -> list[Path]:
        """The temporary folder, if any, for what the process cannot write to the cache."""
        with contextlib.suppress(OSError):
            # Were it cleaned away, another user could make one of the same name.
            if not hasattr(os, "geteuid") or os.lstat(self._spare).st_uid == os.geteuid():
                return [Path(self._spare)] if self._spare else []
        return []

    def ask_for(self, names: list[str]) -> None:
        """Start on these "module:kernel" names unless busy. Each is tried only once."""
        names = [name for name in names if name not in self._asked]
        if not names or (self._process and self._process.poll() is None):
            return
        self._asked.update(names)
        # In a frozen or embedded application, the executable is not Python.
        if getattr(sys, "frozen", False) or not Path(sys.executable).name.lower().startswith("py"):
            return
        with contextlib.suppress(OSError):  # The stream then stays uncompiled.
            if not self._spare:
                self._spare = tempfile.mkdtemp(prefix="dpcontrol-kernels-")
                atexit.register(self._stop, os.getpid())
            search_path = os.pathsep.join(map(str, sys.path))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, self._spare, search_path, *names],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )

    def _stop(self, owner: int) -> None:
        if os.getpid() != owner:  # A fork must leave its parent's process and folder alone.
            return
        if self._process:
            self._process.kill()
            self._process.wait()
        shutil.rmtree(self._spare, ignore_errors=True)
