"""Keeping an object that must not run twice to one process, and to one thread at a time."""

import os
import threading
from contextlib import AbstractContextManager


class ProcessLock:
    """A lock that raises `error` with `message` in any process but the one that made it.

    A fork copies a stream, a server or an accountant, and both copies could then spend the same
    part of the budget.
    """

    def __init__(self, error: type[Exception], message: str) -> None:
        self._error, self._message = error, message
        self._lock, self._process = threading.Lock(), os.getpid()

    def held(self) -> AbstractContextManager[bool]:
        """The lock, for a ``with`` statement."""
        if os.getpid() != self._process:
            raise self._error(self._message)
        return self._lock
