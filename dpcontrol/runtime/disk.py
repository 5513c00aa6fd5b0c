"""Putting a file on disk so that a crash or a power cut leaves the old one or the new one."""

import contextlib
import errno
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

if sys.platform != "win32":
    import fcntl

FilePath = str | os.PathLike[str]

_FOLDERS_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EBADF)


def put(
    path: FilePath, content: Sequence[bytes], owner_only: bool, may_write: Callable[[Path], bool]
) -> None:
    """Replace `path` with the pieces of `content` in one step, if `may_write` agrees.

    That is asked while all other writers to the folder wait, so what it sees still holds.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    with _turn_in(target.parent) as folder:
        if not may_write(target):
            return
        mode = 0o600 if owner_only else target.stat().st_mode & 0o777 if target.exists() else 0o666
        temporary = _temporary_for(target)
        temporary.unlink(missing_ok=True)
        try:
            if not _written_without_name(content, mode, folder, temporary.name):
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
                _fill(os.open(temporary, flags, mode), content, lambda _: None)
            os.replace(temporary, target)
        except OSError as error:  # That of a full disk names no file.
            cause = error.strerror or error
            raise OSError(error.errno, f"cannot write {path}: {cause}; it is as it was") from error
        finally:
            temporary.unlink(missing_ok=True)
        _sync_folder(folder, target)


def remove_leftover(path: FilePath) -> None:
    """Delete what a writer of `path` left when it was killed. That may hold private state."""
    temporary = _temporary_for(Path(path).resolve())
    with contextlib.suppress(OSError):  # The folder may be read-only.
        if temporary.exists():
            with _turn_in(temporary.parent):
                temporary.unlink(missing_ok=True)


def _temporary_for(target: Path) -> Path:
    """Always the same name, so that the next writer finds it."""
    return target.with_name(f".{target.name[-60:]}.dpcontrol.tmp")


@contextlib.contextmanager
def _turn_in(path: Path) -> Iterator[int | None]:
    """The folder, opened and locked. Windows can do neither, and some network drives no lock."""
    if sys.platform == "win32":
        yield None
        return
    folder = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield folder
    finally:
        with contextlib.suppress(OSError):  # A forked child would keep it locked otherwise.
            fcntl.flock(folder, fcntl.LOCK_UN)
        os.close(folder)


def _written_without_name(
    content: Sequence[bytes], mode: int, folder: int | None, name: str
) -> bool:
    """On Linux a file can get its name once it is whole, so that a kill before then leaves none."""
    if not (hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd")):
        return False
    try:
        descriptor = os.open(".", os.O_TMPFILE | os.O_WRONLY, mode, dir_fd=folder)
    except OSError:
        return False
    named = []

    def give_name(descriptor: int) -> None:
        with contextlib.suppress(OSError):
            os.link(f"/proc/self/fd/{descriptor}", name, dst_dir_fd=folder)
            named.append(True)

    _fill(descriptor, content, give_name)
    return bool(named)


def _fill(descriptor: int, content: Sequence[bytes], before_closing: Callable[[int], None]) -> None:
    with open(descriptor, "wb") as file:
        file.writelines(content)
        file.flush()
        _sync(descriptor)
        before_closing(descriptor)


def _sync(descriptor: int) -> None:
    """On macOS `os.fsync` stops at the drive's cache, and only F_FULLFSYNC reaches the disk."""
    if sys.platform != "win32" and hasattr(fcntl, "F_FULLFSYNC"):
        with contextlib.suppress(OSError):  # Not every file system has it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(folder: int | None, target: Path) -> None:
    """Until its folder is on disk, a power cut can bring back the file that `target` replaced."""
    try:
        if folder is not None:
            _sync(folder)
    except OSError as error:
        if error.errno not in _FOLDERS_CANNOT_SYNC:
            raise OSError(
                error.errno,
                f"{target} was written but may not survive a power cut, because its folder could "
                f"not be synced ({error.strerror or error}); write it again, or elsewhere",
            ) from error
