"""Which form of a kernel runs.

A kernel that is in the cache runs compiled. Any other runs as Python, until that has cost about as
long as compiling would. Then the job waits for the compiler. While a live stream is open, another
process compiles instead, and only a single call that takes that long is made to wait.

No reading sways the choice. A kernel that sees readings states its time as a formula of its
arguments' sizes. The others see only what is public, so they are simply timed.
"""

import contextlib
import functools
import operator
import sys
import time
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from . import cache, native
from .background import Background
from .interpreter import Interpreted, OutOfTimeError
from .source import KernelSource

# The seconds that one kernel may spend as Python.
_PATIENCE = 3.0  # About as long as it takes to compile.
_PATIENCE_OF_A_LARGE_JOB = 0.002  # Once the process has had to wait for the compiler.
_PATIENCE_OF_A_STREAM = 0.3  # Less starts a second process for streams that end before it does.
_MOST_NUMBERS_TIMED = 2_000_000  # Python would not get through larger arguments in time.

DEFINED: list["Kernel"] = []
_live_streams: weakref.WeakSet[object] = weakref.WeakSet()
_background = Background()


class Kernel:
    """A function for fixed types of arguments, which runs as Python or compiled."""

    has_waited = False  # Whether this process has waited for the compiler.

    def __init__(
        self,
        function: FunctionType,
        signature: Sequence[Any],
        microseconds: Callable[..., float] | None,
    ) -> None:
        self.py_func, self.signature, self.microseconds = function, signature, microseconds
        self.name = f"{function.__module__}:{function.__name__}"
        self.compiled: Any = None
        self._run: Callable[..., Any] = self._choose_and_run
        self._spent = 0.0
        self._source: KernelSource | None = None
        with contextlib.suppress(OSError):  # With no source it is always compiled, and not cached.
            self._source = KernelSource(function)
        DEFINED.append(self)

    # As a property, it puts no Python function between the caller and the compiled code.
    __call__ = property(operator.attrgetter("_run"))

    @functools.cached_property
    def _as_helper(self) -> Any:
        return native.dispatcher_for(self.py_func)

    @property
    def _numba_type_(self) -> Any:
        """Lets one kernel call another."""
        return numba.typeof(self._as_helper)

    @functools.cached_property
    def interpreted(self) -> Interpreted:
        assert self._source
        return Interpreted(self.py_func, self._source, self.signature)

    @functools.cached_property
    def _entry(self) -> str:
        assert self._source
        return cache.entry_name(self.py_func.__name__, self._source.digest)

    def load(self) -> bool:
        """Take the compiled form from the cache if it is there. Returns whether there is one."""
        if self.compiled is None and self._source and not numba.config.DISABLE_JIT:
            code = cache.read(self._entry, cache.folders() + _background.spare_folders())
            if code is not None:
                with contextlib.suppress(Exception):  # A failure to load can be of any kind.
                    self.compiled = self._run = native.from_bytes(self.py_func, code)
        return self.compiled is not None

    def compile(self, *spare_folders: Path) -> bool:
        """Make the compiled form, unless there is one. Returns whether the cache then has it."""
        with global_compiler_lock:  # Threads that want the same kernel wait for the first.
            if not self.load():
                _announce()
                self.compiled = self._run = native.build(self.py_func, self.signature)
                if self._source and (code := native.to_bytes(self.compiled)):
                    cache.write(self._entry, code, [*cache.folders(), *spare_folders])
        return bool(self._source and cache.read(self._entry, cache.folders()))

    def prepare(self) -> None:
        """Leave nothing slow for the first call to do."""
        if not self.load() and self._source:
            _ = self.interpreted

    def _choose_and_run(self, *arguments: Any) -> Any:
        if numba.config.DISABLE_JIT:
            return self.interpreted(*arguments)
        if not self.load():
            try:
                result = self._interpret(arguments, self._seconds_left())
            except OutOfTimeError:
                Kernel.has_waited = True
                self.compile()
            else:
                if _live_streams and self._spent > _PATIENCE_OF_A_STREAM:
                    used = [each for each in DEFINED if each._spent and each.compiled is None]
                    used.sort(key=lambda each: -each._spent)
                    _background.ask_for([each.name for each in used])
                return result
        return self.compiled(*arguments)

    def _seconds_left(self) -> float:
        if _live_streams:
            return _PATIENCE
        return (_PATIENCE_OF_A_LARGE_JOB if Kernel.has_waited else _PATIENCE) - self._spent

    def _interpret(self, arguments: Sequence[Any], seconds: float) -> Any:
        """Raises `OutOfTimeError`, with the arguments as they were, if `seconds` are too few."""
        if not self._source or seconds <= 0:
            raise OutOfTimeError
        if self.microseconds:
            if (needed := 1e-6 * self.microseconds(*arguments)) > seconds:
                raise OutOfTimeError
            self._spent += needed
            return self.interpreted(*arguments)

        if sum(map(np.size, arguments)) > _MOST_NUMBERS_TIMED:
            raise OutOfTimeError
        pairs = zip(arguments, self.signature, strict=True)
        copies = [(array, array.copy()) for array, kind in pairs if getattr(kind, "mutable", False)]
        run, start = self.interpreted, time.thread_time()
        try:
            return run(*arguments, seconds=seconds)
        except OutOfTimeError:
            for array, copy in copies:
                array[...] = copy
            raise
        finally:
            self._spent += time.thread_time() - start


def go_live(stream: object, kernels: Sequence[Kernel]) -> None:
    _live_streams.add(stream)
    native.start_numba()
    for kernel in kernels:
        kernel.prepare()


@functools.cache
def _announce() -> None:
    """One line in the life of a process."""
    with contextlib.suppress(OSError, ValueError):  # stderr may be closed.
        line = "dpcontrol: compiling its inner loops, which takes some seconds"
        print(line, file=sys.stderr, flush=True)
