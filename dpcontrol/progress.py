"""Progress reports for designs that turn out to be slow."""

from __future__ import annotations

import sys
import threading
import time


class Progress:
    """Tell the user on stderr that a long computation is still going.

    Nothing is written for work that ends within `delay` seconds. After that,
    the latest `update` is written at intervals. A background thread does the
    writing, so one long call into a solver is reported too.

    Parameters
    ----------
    label : str
        The name of the work, which starts each line.
    delay : float
        Seconds of silence before the first line.
    interval : float
        Seconds between later lines.
    """

    def __init__(self, label: str, delay: float = 3.0, interval: float = 5.0) -> None:
        self._label = label
        self._delay = delay
        self._interval = interval
        self._status = "working"
        self._finished = threading.Event()
        self._reporter = threading.Thread(target=self._report, daemon=True)

    def __enter__(self) -> Progress:
        self._start = time.monotonic()
        self._reporter.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._finished.set()
        self._reporter.join()

    def update(self, status: str) -> None:
        """Set the text of the next line. Cheap enough for an inner loop."""
        self._status = status

    def _report(self) -> None:
        pause = self._delay
        while not self._finished.wait(pause):
            elapsed = time.monotonic() - self._start
            print(f"{self._label}: {self._status} ({elapsed:.0f} s)", file=sys.stderr, flush=True)
            pause = self._interval
