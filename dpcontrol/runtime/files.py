"""Versioned JSON files with a checksum, written atomically. docs/file_format.md has the format."""

import contextlib
import hashlib
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..core.checks import finite_array
from ..core.systems import Matrices

VERSION = 1
FilePath = str | os.PathLike[str]


def digest(content: Any) -> str:
    """SHA-256 of the content, whatever the file's layout, line ends or encoding."""
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()


def write(path: FilePath, kind: str, content: dict[str, Any], *, owner_only: bool = False) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one."""
    document = {"format": f"dpcontrol.{kind}", "version": VERSION, **content}
    document["sha256"] = digest(document)
    fields = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False, default=_plain)}"
        for key, value in document.items()
    )
    text = "{\n" + ",\n".join(fields) + "\n}\n"

    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    temporary = target.with_name(f".dpcontrol-{secrets.token_hex(8)}.tmp")
    mode = 0o600 if owner_only else target.stat().st_mode & 0o777 if target.exists() else 0o666
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows cannot open a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: FilePath, kind: str) -> dict[str, Any]:
    raw = Path(path).read_bytes()
    try:
        document = json.loads(raw)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise ValueError(
            f"{path} is truncated or is not a JSON file of dpcontrol; restore it from a copy"
        )
    if document.get("format") != f"dpcontrol.{kind}":
        raise ValueError(f"{path} is not a dpcontrol {kind} file")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than version {VERSION}, which this "
            "dpcontrol reads; upgrade dpcontrol"
        )
    if version != VERSION or document.pop("sha256", None) != digest(document):
        raise ValueError(
            f"{path} was edited or damaged: its checksum does not match; restore it from a copy"
        )
    return document


@contextlib.contextmanager
def understanding(path: FilePath) -> Iterator[None]:
    """Report whatever is wrong with a file's fields as one error that names the file."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not valid: {cause}") from error


def matrices_from(entry: dict[str, Any]) -> Matrices:
    """JSON keeps no shape for an empty matrix, so take it from D."""
    A, B, C, D = (finite_array(letter, entry[letter]) for letter in "ABCD")
    if not len(A):
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    return Matrices(A, B, C, D)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"cannot write a {type(value).__name__} as JSON")
