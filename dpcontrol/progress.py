"""Progress reports for work that turns out to be slow."""

from __future__ import annotations

import contextlib
import sys
import threading
import time

_running = threading.local()


class Progress:
    """Tell the user on stderr that a long computation is still going.

    Nothing is written for work that ends within `delay` seconds. After that,
    the latest `update` is written at intervals. A background thread does the
    writing, so one long call into a solver is reported too. Work within other
    work adds its label and status to the outer one's lines.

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
        self._status = ""
        self._inner: Progress | None = None

    def __enter__(self) -> Progress:
        self._outer: Progress | None = getattr(_running, "innermost", None)
        self._reporter = None
        if self._outer is None:
            self._start, self._finished = time.monotonic(), threading.Event()
            reporter = threading.Thread(target=self._report, daemon=True)
            with contextlib.suppress(RuntimeError):  # No thread is to be had; work on in silence.
                reporter.start()
                self._reporter = reporter
        else:
            self._outer._inner = self
        _running.innermost = self
        return self

    def __exit__(self, *exception: object) -> None:
        _running.innermost = self._outer
        if self._outer is not None:
            self._outer._inner = None
        if self._reporter is not None:
            self._finished.set()
            self._reporter.join()

    def update(self, status: str) -> None:
        """Set the text of the next line. Cheap enough for an inner loop."""
        self._status = status

    def _words(self) -> list[str]:
        inner = self._inner
        return [*filter(None, [self._label, self._status]), *(inner._words() if inner else [])]

    def _report(self) -> None:
        pause = self._delay
        while not self._finished.wait(pause):
            elapsed = time.monotonic() - self._start
            label, *doing = dict.fromkeys(self._words())  # Outer and inner may say the same.
            with contextlib.suppress(OSError, ValueError):  # stderr may be closed.
                line = f"{label}: {': '.join(doing) or 'working'}"
                print(f"{line} ({elapsed:.0f} s)", file=sys.stderr, flush=True)
            pause = self._interval
