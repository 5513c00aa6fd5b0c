"""What a journal adds to a live step, early and after a million steps."""

import contextlib
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dpcontrol as dpc
from dpcontrol.core.compiler import every_kernel

from .harness import Row, at_most, time_ratio, traffic

BUDGET, MILLION, RUNS = dpc.Budget(1, 1e-5), 10**6, 101


def run() -> Iterator[Row]:
    for kernel in every_kernel():
        kernel.compile()
    meters = dpc.SeriesQuery("15min", clip=(0, 3), window="1D", count=200, seasons=["1D"])
    with tempfile.TemporaryDirectory(dir=".") as name:  # On a real disk, unlike some /tmp.
        folder = Path(name)
        for kind, query in ("a Kalman filter", traffic()), ("a series", meters):
            ratio = _against_a_bare_commit(dpc.design(query, BUDGET), folder / kind)
            yield at_most(f"A journaled step of {kind} / a plain step and a commit", ratio, 2)
        work = "A journaled step after a million steps / after a thousand"
        yield at_most(work, _late_against_early(folder), 1.1, "1 but for the noise of timing")


def _against_a_bare_commit(mechanism: dpc.Mechanism, path: Path) -> float:
    """The commit updates one number, with SQLite's default settings."""
    journaled, plain, readings = mechanism.stream(journal=path), mechanism.stream(), np.ones(200)
    for stream in journaled, plain:
        stream.step(np.ones((200, 1000)))
    with contextlib.closing(sqlite3.connect(f"{path}.bare")) as bare:
        bare.executescript("CREATE TABLE state (step); INSERT INTO state VALUES (0);")

        def peer() -> None:
            plain.step(readings)
            bare.execute("UPDATE state SET step = step + 1")
            bare.commit()

        return time_ratio(lambda: journaled.step(readings), peer, RUNS)


def _late_against_early(folder: Path) -> float:
    """A million commits would take an hour, so the long run's records are copies of a real one."""
    mechanism, streams = dpc.design(traffic(count=1), BUDGET), []
    for steps in MILLION, 1000:
        stream = mechanism.stream(journal=(path := folder / f"{steps}.db"))
        stream.step(np.zeros((1, steps - 1)))
        stream.step(0.0)
        with contextlib.closing(sqlite3.connect(path)) as connection:
            connection.executescript(
                f"""DELETE FROM published WHERE first = 0;
                WITH RECURSIVE earlier(step) AS
                    (SELECT 0 UNION ALL SELECT step + 1 FROM earlier WHERE step < {steps - 2})
                INSERT INTO published SELECT step, 1, NULL, content FROM earlier, published;"""
            )
        streams.append(stream)
    return time_ratio(lambda: streams[0].step(0.0), lambda: streams[1].step(0.0), RUNS)
