"""Reading and writing checkpoints without ever undoing what another run has done."""

import contextlib
import json
import secrets
from pathlib import Path
from typing import Any

from ..data.notices import warn
from . import disk, files
from .identity import Identity


class CheckpointFiles:
    """The checkpoints of one run of this `part` of a design. It knows what each file last held."""

    def __init__(self, part: str, identity: Identity) -> None:
        self._part, self._identity, self._run = part, identity, secrets.token_hex(8)
        self._known: dict[Path, list[bytes]] = {}  # Each file must end with one of these in it.
        self.journal: str | None = None  # The key of the journal in which this run goes on.
        self.guards_progress = False  # Whether to spare any file of this design that is further on.

    @property
    def design(self) -> str:
        return f"{self._part} {self._identity.digest}"

    def read(self, path: disk.FilePath) -> dict[str, Any]:
        raw = files.read_bytes(path, "checkpoint")
        document = files.parsed(raw, path, "checkpoint")
        if not self._is_ours(document):
            party = self._part if self._part != "whole" else "a stream"
            raise ValueError(
                f"{path} is not a checkpoint of {party} of this design, but of another mechanism "
                "or party; load the saved design that wrote it, and give each party its own file"
            )
        disk.remove_leftover(path)
        self.guards_progress = True
        if document.get("journal") is None:  # Otherwise only that journal's run may replace it.
            self._known[Path(path).resolve()] = [raw[-files.ENDING :]]
        return document

    def write(self, path: disk.FilePath, content: dict[str, Any], owner_only: bool) -> None:
        target = Path(path).resolve()

        def may_replace(ending: bytes, checksum: str) -> None:
            known = self._known.get(target)
            if ending and not any(each and each in ending for each in known or ()):
                self._check_stranger(path, content["steps"], has_moved=known is not None)
            self._known[target] = [ending, checksum.encode()]  # The write may yet fail.

        # Without `run`, two runs at the same step could write the same bytes.
        fields = {"design": self.design, "run": self._run, "journal": self.journal} | content
        files.write(path, "checkpoint", fields, owner_only=owner_only, may_replace=may_replace)
        del self._known[target][0]

    def hand_over(self, path: disk.FilePath, document: dict[str, Any]) -> None:
        """Mark a stream's checkpoint as gone on in this run's journal, if it has one.

        A job that still runs on the checkpoint can then not write it, and so does not publish.
        """
        if (marked := document.get("journal")) not in (None, self.journal):
            warn(
                f"the release in {path} has gone on in a journal; open that with journal=, or "
                "steps that it has published will be published again and spend the budget twice"
            )
        # The programs that wrote earlier versions would not heed a mark.
        elif marked != self.journal and document["version"] == files.VERSION:
            own = ("format", "sha256", "run", "journal")
            content = {name: value for name, value in document.items() if name not in own}
            with contextlib.suppress(PermissionError):  # Then no other job can write it either.
                self.write(path, content, owner_only=True)

    def _check_stranger(self, path: disk.FilePath, steps: int, has_moved: bool) -> None:
        """Refuse to replace a file that this run did not write, unless nothing is lost by it."""
        document: Any = None
        with contextlib.suppress(ValueError, RecursionError):
            document = json.loads(files.read_bytes(path, "checkpoint"))
        if not isinstance(document, dict) or not str(document.get("format")).startswith(
            "dpcontrol."
        ):
            return
        if document["format"] != "dpcontrol.checkpoint":
            raise ValueError(f"{path} holds a saved design; give the checkpoint another path")
        if (journal := document.get("journal")) is not None:
            if journal == self.journal:  # Nothing is lost, since the journal has the newest state.
                return
            raise ValueError(
                f"the release in {path} goes on in a journal, so this run would publish steps "
                "twice; stop it without publishing its values, and open the stream with journal="
            )
        reached = document.get("steps")
        is_ahead = isinstance(reached, int | float) and reached > steps
        if has_moved or (self.guards_progress and is_ahead and self._is_ours(document)):
            raise ValueError(
                f"{path} was written by another run, which has reached step {reached}, so this one "
                "would publish steps twice; stop it without publishing its values. A journal lets "
                "several runs share one release"
            )

    def _is_ours(self, document: dict[str, Any]) -> bool:
        if document.get("design") == self.design:
            return True
        former = self._identity.former_digests() if document.get("version") in (1, 2) else ()
        return document.get("design") in [f"{self._part} {digest}" for digest in former]
