"""Where an accountant keeps its charges: in memory, or in a journal."""

import contextlib
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from ..core.budget import Budget
from ..runtime.database import Database, packed
from ..runtime.disk import FilePath


class Charge(NamedTuple):
    """One entry of `Accountant.charges`.

    Attributes
    ----------
    time : str
        When it was made, in UTC and ISO 8601.
    what : str
        The note that was given, or else what was released and how.
    epsilon, delta : float
        The guarantee of that release by itself.
    """

    time: str
    what: str
    epsilon: float
    delta: float


class Entry(NamedTuple):
    """A `charge` and its exact `cost`. Entries with the same `key` are charged once."""

    charge: Charge
    cost: Fraction
    key: str


class Ledger:
    """The `entries` by their keys, and the `total` of their costs. Use it within `opened`."""

    def __init__(self) -> None:
        self.entries: dict[str, Entry] = {}
        self.total = Fraction(0)

    def opened(self, writing: bool = True) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def add(self, entry: Entry) -> None:
        self.entries[entry.key] = entry
        self.total += entry.cost

    def refund(self, key: str) -> None:
        self.total -= self.entries.pop(key).cost


class JournalLedger(Ledger):
    """The same in a file, which all processes that spend one `budget` share."""

    def __init__(self, path: FilePath, budget: Budget) -> None:
        super().__init__()
        self._database, self._seen = Database(path), -1
        with self._database.transaction():
            own = {"epsilon": budget.epsilon, "delta": budget.delta}
            if (kept := self._database.entry("budget")) is None:
                self._database.set_entry("budget", kept := own)
        if kept != own:
            raise ValueError(
                f"{path} keeps the charges against a budget of epsilon = {kept['epsilon']!r} and "
                f"delta = {kept['delta']!r}; give that budget"
            )

    @contextlib.contextmanager
    def opened(self, writing: bool = True) -> Iterator[None]:
        try:
            with self._database.transaction(writing):
                if (changes := self._database.changes_by_others()) != self._seen:
                    self._read()
                    self._seen = changes
                yield
        except BaseException:
            self._seen = -1  # What is in memory may not have been committed.
            raise

    def _read(self) -> None:
        database, self.entries, self.total = self._database, {}, Fraction(0)
        rows = database.execute("SELECT content FROM charges ORDER BY number").fetchall()
        self._rows = len(rows)
        if self._rows != (database.entry("charges") or 0):
            raise database.damaged("charges are missing")
        for fields in (database.unpacked(content) for (content,) in rows):
            if "refund" in fields:
                super().refund(fields["refund"])
            else:
                charge = Charge(*(fields[name] for name in Charge._fields))
                super().add(Entry(charge, Fraction(fields["cost"]), fields["key"]))

    def add(self, entry: Entry) -> None:
        self._append(entry.charge._asdict() | {"cost": str(entry.cost), "key": entry.key})
        super().add(entry)

    def refund(self, key: str) -> None:
        self._append({"refund": key})
        super().refund(key)

    def _append(self, fields: dict[str, object]) -> None:
        self._rows += 1
        self._database.execute("INSERT INTO charges VALUES (?, ?)", self._rows, packed(fields))
        self._database.set_entry("charges", self._rows)
