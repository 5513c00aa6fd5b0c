"""The SQLite file behind a journal. docs/file_format.md has the format.

A transaction takes the file's write lock first, so processes take turns. The file uses a rollback
journal and no write-ahead log, so whatever was committed is in this one file.
"""

import contextlib
import json
import sqlite3
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .disk import FilePath, put

VERSION = 1
HEADER = b"SQLite format 3\0"
_APPLICATION = int.from_bytes(b"dpcj")
_PATIENCE = 3600.0  # Seconds to wait for another process, which may be reading a large table.
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
CREATE TABLE entries (name TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE published (
    first INTEGER PRIMARY KEY, steps INTEGER NOT NULL, last_time REAL, content BLOB NOT NULL
);
CREATE INDEX published_by_time ON published (last_time) WHERE last_time IS NOT NULL;
CREATE TABLE charges (number INTEGER PRIMARY KEY, content BLOB NOT NULL);
"""
# EXTRA and fullfsync make a commit last through a power cut, on macOS too. secure_delete overwrites
# the private state that a commit replaces.
_SETTINGS = ("synchronous = EXTRA", "fullfsync = ON", "secure_delete = ON", "trusted_schema = OFF")
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class Database:
    """The journal at `path`, which is made if it is not there, readable by its owner alone.

    Its methods are for use within a `transaction`.
    """

    def __init__(self, path: FilePath) -> None:
        if not isinstance(path, str) and not hasattr(path, "__fspath__"):
            raise TypeError(f"journal must be the path of a file, got {type(path).__name__}")
        self.path = Path(path).resolve()
        if not self.path.is_file():
            # It appears whole, so an empty or short file is never a new journal.
            put(path, [_new_file()], owner_only=True, may_write=lambda target: not target.exists())
        self._file = self._file_now()
        with self._explained():
            self._connection = connection = sqlite3.connect(
                f"{self.path.as_uri()}?mode=rw",
                _PATIENCE,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            weakref.finalize(self, connection.close)
            self._check_format()
            for setting in _SETTINGS:
                connection.execute(f"PRAGMA {setting}")

    def _check_format(self) -> None:
        (application,), (version,) = (
            self._connection.execute(f"PRAGMA {name}").fetchone()
            for name in ("application_id", "user_version")
        )
        if not self.path.stat().st_size:
            raise ValueError(
                f"{self.path} is empty. If it was a journal, its record is lost, so publish none "
                "of its steps again; to start a new journal, give a path that does not exist"
            )
        if application != _APPLICATION:
            raise ValueError(f"{self.path} is not a dpcontrol journal; give another path")
        if version > VERSION:
            raise ValueError(
                f"{self.path} is a journal of format version {version}, newer than version "
                f"{VERSION}, which this dpcontrol reads; upgrade dpcontrol"
            )

    @contextlib.contextmanager
    def transaction(self, writing: bool = True) -> Iterator[None]:
        """All that is written within is committed together at the end, or not at all."""
        if self._file_now() != self._file:
            raise OSError(
                f"{self.path} was moved, deleted or replaced while it was open; open it again"
            )
        with self._explained():
            self._connection.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            try:
                yield
                self._connection.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("ROLLBACK")

    @property
    def is_open(self) -> bool:
        """Whether a transaction stands. SQLite ends one by itself when the disk is full."""
        return self._connection.in_transaction

    def execute(self, statement: str, *values: Any) -> sqlite3.Cursor:
        return self._connection.execute(statement, values)

    def changes_by_others(self) -> int:
        """A number that changes whenever another connection commits."""
        return int(self.execute("PRAGMA data_version").fetchone()[0])

    def entry(self, name: str) -> Any:
        """The JSON value that is kept under `name`, or None."""
        row = self.execute("SELECT content FROM entries WHERE name = ?", name).fetchone()
        return row and self.unpacked(row[0])

    def set_entry(self, name: str, value: Any) -> None:
        self.execute(
            "INSERT INTO entries VALUES (?, ?) "
            "ON CONFLICT (name) DO UPDATE SET content = excluded.content",
            name,
            packed(value),
        )

    def unpacked(self, content: Any) -> Any:
        """The value that `packed` wrote."""
        if not isinstance(content, bytes) or content[:8] != _checksum(content[8:]):
            raise self.damaged("a checksum does not match")
        return json.loads(content[8:])

    def damaged(self, cause: object) -> ValueError:
        return ValueError(
            f"{self.path} is damaged, or is not a dpcontrol journal ({cause}). It was left as it "
            "is. Do not go back to an older copy, which would publish steps twice: start a new "
            "journal at the first step that was never published"
        )

    def _file_now(self) -> tuple[int, int] | None:
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return status.st_dev, status.st_ino

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except UnicodeDecodeError:  # SQLite's message quotes the bytes that it could not read.
            raise self.damaged("its list of tables cannot be read") from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if code in _DAMAGE or isinstance(error, sqlite3.IntegrityError):
                raise self.damaged(error) from None
            cure = "make room on the disk, or mend the file's permissions"
            if code == sqlite3.SQLITE_BUSY:
                cure = "another process has held it for an hour, so stop that one"
            raise OSError(
                f"the journal {self.path} could not be used ({error}). This call published nothing "
                f"and lost nothing; {cure}, and repeat it"
            ) from None


def packed(value: Any) -> bytes:
    """A JSON value behind its checksum. SQLite itself does not notice damage within a value."""
    text = json.dumps(value, separators=(",", ":"), default=lambda each: each.tolist()).encode()
    return _checksum(text) + text


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)


def _new_file() -> bytes:
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(_SCHEMA)
        return connection.serialize()
