"""Progress is silent for quick work and reports slow work."""

import io
import sys
import threading

import pytest

from dpcontrol.progress import Progress


class WatchedStream(io.StringIO):
    """A stream that signals when a line has been flushed to it."""

    def __init__(self):
        super().__init__()
        self.flushed = threading.Event()

    def flush(self):
        self.flushed.set()


def test_work_that_ends_before_the_delay_is_silent(capsys):
    with Progress("design", delay=3600) as progress:
        progress.update("step 1")
    assert capsys.readouterr() == ("", "")


def test_work_that_outlasts_the_delay_is_reported(monkeypatch):
    stream = WatchedStream()
    monkeypatch.setattr(sys, "stderr", stream)
    progress = Progress("design", delay=0)
    progress.update("step 7")
    with progress:
        assert stream.flushed.wait(60)
    assert stream.getvalue().startswith("design: step 7 (")


def test_an_error_passes_through_and_stops_the_reports():
    threads = threading.active_count()
    with pytest.raises(KeyError), Progress("design"):
        raise KeyError
    assert threading.active_count() == threads
