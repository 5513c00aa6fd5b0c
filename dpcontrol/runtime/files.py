"""Versioned JSON files with a checksum, written atomically. docs/file_format.md has the format."""

import contextlib
import hashlib
import json
import secrets
from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from . import disk
from .database import HEADER
from .disk import FilePath
from .version_1 import as_first_written

VERSION = 3

# Parsing takes several times a file's size in memory. A checkpoint may hold a state for each
# participant, so it gets more room than a design.
MAX_BYTES = {"mechanism": 150 * 10**6, "checkpoint": 10**9}
_PIECE = 2**18  # Characters that are written at once.
ENDING = 128  # So many of a file's last bytes hold its checksum, and tell it from any other.


class _ArraysAside:
    """Keeps the base64 text of large arrays, which needs no escaping, out of the JSON encoder.

    That is most of a large checkpoint, and passing it through would take several times as long.
    """

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._mark = secrets.token_hex(16)

    @classmethod
    def of(cls, content: Any) -> tuple[Any, "_ArraysAside"]:
        """`content` with a mark in the place of each such text, and the texts."""
        aside = cls()
        return aside._marked(content), aside

    def _marked(self, content: Any) -> Any:
        if type(content) is list and content and type(content[0]) in (dict, list):
            return list(map(self._marked, content))
        if type(content) is not dict:
            return content
        if type(text := content.get("base64")) is str and len(text) > _PIECE // 64:
            self.texts.append(text)
            return content | {"base64": f"{self._mark}{len(self.texts) - 1}{self._mark}"}
        return {key: self._marked(value) for key, value in content.items()}

    def put_into(self, text: str) -> Iterator[bytes]:
        """The pieces of the marked content's JSON `text`, with the arrays in their places."""
        for place, part in enumerate(text.split(self._mark)):
            whole = self.texts[int(part)] if place % 2 else part
            for start in range(0, len(whole), _PIECE):
                yield whole[start : start + _PIECE].encode()


def digest(content: Any, version: int = 1) -> str:
    """SHA-256 of the content, whatever the file's layout, line ends or encoding.

    From version 2 it is also the same for 1 and 1.0, and for 0.0 and -0.0.
    """
    content, arrays = _ArraysAside.of(content)
    if version > 1:
        content = json.loads(
            json.dumps(content, default=_plain),
            parse_int=_as_double,
            parse_float=lambda text: float(text) + 0.0,  # Turns -0.0 into 0.0.
        )
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), default=_plain)
    found = hashlib.sha256()
    for piece in arrays.put_into(text):
        found.update(piece)
    return found.hexdigest()


def write(
    path: FilePath,
    kind: str,
    content: dict[str, Any],
    *,
    owner_only: bool = False,
    may_replace: Callable[[bytes, str], None] = lambda ending, checksum: None,
) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one.

    `may_replace` is shown the `ENDING` of what is there, if anything, and the new file's checksum.
    It raises to refuse.
    """
    document = {"format": f"dpcontrol.{kind}", "version": VERSION, **content}
    document["sha256"] = digest(document, VERSION)
    document, arrays = _ArraysAside.of(document)
    fields = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=_plain)}"
        for key, value in document.items()
    )
    text = "{\n" + ",\n".join(fields) + "\n}\n"
    _require_size(path, kind, len(text) + sum(map(len, arrays.texts)))

    def may_write(target: Path) -> bool:
        start = ending = b""
        if target.exists():
            with target.open("rb") as file:
                start = file.read(len(HEADER))
                file.seek(max(target.stat().st_size - ENDING, 0))
                ending = file.read(ENDING)
        if start == HEADER:
            raise ValueError(f"{path} is a journal or another database; give another path")
        may_replace(ending, document["sha256"])
        return True

    disk.put(path, list(arrays.put_into(text)), owner_only, may_write)


def read(path: FilePath, kind: str) -> dict[str, Any]:
    """The fields of a file of any version so far, "version" among them, once its checksum holds."""
    return parsed(read_bytes(path, kind), path, kind)


def read_bytes(path: FilePath, kind: str) -> bytes:
    size = Path(path).stat().st_size
    _require_size(path, kind, size)
    with open(path, "rb") as file:
        return file.read(size or MAX_BYTES["mechanism"])  # A pipe has no size, and may never end.


def parsed(raw: bytes, path: FilePath, kind: str) -> dict[str, Any]:
    """As `read`, for the bytes of `path`."""
    if raw.startswith(HEADER):
        raise ValueError(f"{path} is a journal, not a {kind} file; pass it as journal=")
    try:
        document = json.loads(raw, parse_int=_read_integer)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise ValueError(f"{path} is truncated or is not a JSON file of dpcontrol; {_cure(kind)}")
    if document.get("format") != f"dpcontrol.{kind}":
        raise ValueError(f"{path} is not a dpcontrol {kind} file")
    version: Any = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than version {VERSION}, which this "
            "dpcontrol reads; upgrade dpcontrol"
        )
    checksum = document.pop("sha256", None)
    with contextlib.suppress(LookupError, TypeError, ValueError, OverflowError, RecursionError):
        for form in as_first_written(document) if version == 1 else [document]:
            if version in range(1, VERSION + 1) and digest(form, version) == checksum:
                return form
    raise ValueError(f"{path} was edited or damaged: its checksum does not match; {_cure(kind)}")


def _cure(kind: str) -> str:
    if kind != "checkpoint":
        return "restore it from a copy"
    return (
        "do not resume from an older copy, which would publish steps twice, but start a new "
        "stream at the first step that was never published"
    )


@contextlib.contextmanager
def understanding(path: FilePath) -> Iterator[None]:
    """Report whatever is wrong with a file's fields as one error that names the file."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not valid: {cause}") from error


def _require_size(path: FilePath, kind: str, size: int) -> None:
    if size > MAX_BYTES[kind]:
        raise ValueError(
            f"{path} is too large: {size / 1e6:.0f} MB, where the limit for a {kind} file is "
            f"{MAX_BYTES[kind] / 1e6:.0f} MB; check that it is the right file, or use fewer states"
        )


def _as_double(text: str) -> float | int:
    """The double that an integer spells, or else the integer, such as a generator's state.

    Tools write a large double in full, or as its shortest or first 17 digits followed by zeros.
    """
    double = float(text) + 0.0
    if abs(double) < 2.0**53:
        return double
    spellings = Decimal(double), Decimal(repr(double)), Decimal(f"{double:.17g}")
    return double if Decimal(text) in spellings else int(text)


def _read_integer(text: str) -> float | int:
    """Keep the sign of -0, and keep large doubles from becoming integers that NumPy cannot hold."""
    if text == "-0":
        return -0.0
    integer = int(text)
    return integer if -(2**63) <= integer < 2**64 else _as_double(text)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"cannot write a {type(value).__name__} as JSON")
