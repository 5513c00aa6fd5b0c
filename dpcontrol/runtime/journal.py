"""A stream's or a server's state, and all that it has published, in one file."""

import secrets
from collections.abc import Iterator
from typing import Any, NamedTuple

from .database import Database, packed
from .disk import FilePath


class Record(NamedTuple):
    """What was published for so many `steps` from step `first` on, as JSON values."""

    first: int
    steps: int
    content: Any


class Journal(Database):
    """The journal of the party and design called `design`. Another's is refused.

    Attributes
    ----------
    key : str
        Tells this release from all others, so that an accountant charges it once.
    """

    def __init__(self, path: FilePath, design: str) -> None:
        super().__init__(path)
        with self.transaction():
            owner = self.entry("release")
            if owner is None:
                if self.execute("SELECT 1 FROM published LIMIT 1").fetchone():
                    raise self.damaged("it does not say whose it is")
                self.set_entry("release", owner := {"design": design, "key": secrets.token_hex(16)})
        if owner["design"] != design:
            raise ValueError(
                f"{path} is the journal of another design, or of another party to this one; load "
                "the saved design that wrote it, and give each party a file of its own"
            )
        self.design = design
        self.key: str = owner["key"]
        self._seen: int | None = None

    def begin(self, state: dict[str, Any], resume: FilePath | None) -> tuple[int, int]:
        """Start from `state` if the journal is new. Returns its next step and its first one.

        `state` is that of the checkpoint `resume`, if one is given.
        """
        with self.transaction():
            if (newest := self.state()) is None:
                self.set_entry("state", newest := state)
                # The postfilter's first state is kept for good. It is no secret.
                kept = ("version", "steps", "postfilter")
                self.set_entry("origin", {name: state[name] for name in kept if name in state})
            if (origin := self.entry("origin")) is None:
                raise self.damaged("its first state is missing")
        if resume is not None and state["steps"] > newest["steps"]:
            raise ValueError(
                f"{resume} is at step {state['steps']}, but {self.path} only at step "
                f"{newest['steps']}, so they are of different runs; go on with one of them alone"
            )
        return newest["steps"], origin["steps"]

    def has_moved(self) -> bool:
        """Whether the state may differ from the one that this object last read or wrote."""
        seen, self._seen = self._seen, self.changes_by_others()
        return seen != self._seen

    def forget(self) -> None:
        """Have the state read again, as it is not known whether a commit came about."""
        self._seen = None

    def state(self) -> Any:
        """The newest state, or None if there is none yet."""
        state = self.entry("state")
        if (state and state["steps"]) != self.reached():
            raise self.damaged("its state is not that of its last step")
        return state

    def reached(self) -> int | None:
        """The step after the last record, or None if the journal has not begun."""
        last = self.execute("SELECT first + steps FROM published ORDER BY first DESC LIMIT 1")
        return (last.fetchone() or [(self.entry("origin") or {}).get("steps")])[0]

    def add(self, record: Record, last_time: float | None = None) -> None:
        """Keep `record`, in place of any with the same first step. `last_time` is in seconds."""
        self.execute(
            "INSERT OR REPLACE INTO published VALUES (?, ?, ?, ?)",
            record.first,
            record.steps,
            last_time,
            packed(record),
        )

    def records(self, first: int, last: int) -> Iterator[Record]:
        """Those that hold the steps from `first` up to `last`, all of which have been passed."""
        if first >= last:
            return
        rows = self.execute(
            "SELECT content FROM published WHERE first < ? AND first >= "
            "coalesce((SELECT max(first) FROM published WHERE first <= ?), 0) ORDER BY first",
            last,
            first,
        )
        for (content,) in rows.fetchall():
            record = Record(*self.unpacked(content))
            if not record.first <= first < record.first + record.steps:
                break
            first = record.first + record.steps
            yield record
        if first < last:
            raise self.damaged(f"step {first} is missing")

    def record_reaching(self, time: float) -> Record | None:
        """The first whose last time stamp is not before `time`, in seconds."""
        row = self.execute(
            "SELECT content FROM published WHERE last_time >= ? ORDER BY last_time LIMIT 1", time
        ).fetchone()
        return row and Record(*self.unpacked(row[0]))
