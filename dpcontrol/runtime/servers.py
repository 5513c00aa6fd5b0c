"""A server that sums shares, and the aggregator's check of what the servers send."""

import hashlib
import json
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..core.certificate import require_within_horizon
from ..core.checks import Array, whole
from ..core.compiler import go_live
from ..core.noise.bits import RandomBits
from ..core.noise.integers import Words
from ..core.process import ProcessLock
from . import files
from .checkpoint_files import CheckpointFiles
from .journal import Journal, Record
from .server_sum import ServerSum
from .wire import Wire

_FORKED = (
    "this server is a copy made by a fork, and would publish its steps twice; "
    "make the server in the process that runs it"
)
_EVERYONE = hashlib.sha256(b"everyone").digest()
_LONG_ROW = 256  # Entries.


class Server:
    """One server's part of one release. Get it from `Mechanism.server`.

    It sees only shares, which look random whatever the readings are. It sums each step once: a
    second sum of the same shares, with fresh noise, would spend the budget twice. A call that is
    refused changes nothing.
    """

    def __init__(
        self,
        wire: Wire,
        index: int,
        bits: RandomBits,
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> None:
        self._index = whole("server", index, least=0)
        if self._index >= wire.servers:
            raise ValueError(f"server must be an index below {wire.servers}, got {index}")
        self._wire, self._bits, self._lock = wire, bits, ProcessLock(ValueError, _FORKED)
        self._files = CheckpointFiles(f"server {self._index}", wire.identity)
        self._files.guards_progress = True
        self._path: Path | None = None
        self._steps = self._origin = 0
        self._has_drawn, continued_in = False, None
        if resume is not None:
            document = self._files.read(resume)
            with files.understanding(resume):
                self._steps = whole("steps", document["steps"], least=0)
            continued_in = document.get("journal")
            self._path = Path(resume).resolve() if journal is None else None
        self._journal = None if journal is None else Journal(journal, self._files.design)
        key = self._files.journal = None if self._journal is None else self._journal.key
        if continued_in not in (None, key):
            raise ValueError(f"{resume} has started a journal; go on from that with journal=")
        if self._journal is not None:
            state = {"steps": self._steps}
            if resume is not None and continued_in is None:
                # This also stops any server that is still running on the checkpoint.
                self._files.write(resume, state, owner_only=False)
            self._steps, self._origin = self._journal.begin(state, resume)
        go_live(self)

    @property
    def steps(self) -> int:
        """How many steps have been summed or skipped; also the number of the next one."""
        return self._steps

    def step(
        self, shares: ArrayLike, *, ids: Iterable[Hashable] | None = None, step: int | None = None
    ) -> ServerSum:
        """Sum this server's shares of the next step, and add its noise.

        Parameters
        ----------
        shares : array_like of uint64
            (participants, entries): row ``k`` of what each device sent, for server ``k``. With a
            further axis for time, last, this is a block of steps. Shares that another design
            made are refused.
        ids : list of int or str, optional
            Who sent them, if not everyone did. All servers must sum the same participants, in any
            order, so let them agree first. Who sent is public.
        step : int, optional
            The number of the step that the shares belong to, from 0, to have it checked. With
            a journal, an earlier step gets the result that was stored for it.

        Returns
        -------
        ServerSum
            For the aggregator. It is private already. Send it as ``bytes(result)``.
        """
        block = _checked_shares(shares, self._wire)
        senders = self._checked_senders(len(block), ids)
        sums = _sum_of_rows(block[:, :-1])
        columns = sums.reshape(self._wire.width, -1)
        summed = ServerSum(columns, 0, self._index, len(block), senders, self._wire.design)
        with self._lock.held():
            if self._journal is None:
                first = self._first(step, self._steps)
                self._use_up(first + columns.shape[1])  # Before any noise is drawn.
                result = replace(
                    summed, values=self._wire.add_noise(columns, self._bits), step=first
                )
            else:
                result = self._through_journal(self._journal, summed, step)
        return replace(result, values=result.values.reshape(sums.shape))

    def skip(self, steps: int = 1) -> None:
        """Give up the next steps for good, as after an outage, to catch up with the others."""
        steps = whole("steps", steps, least=0)
        with self._lock.held():
            last = self._steps + steps
            if self._journal is not None:
                require_within_horizon(last, self._wire.gate.most_steps)
                with self._journal.transaction():
                    if (reached := self._journal.state()["steps"]) < last:
                        self._journal.add(Record(reached, last - reached, None))
                        self._journal.set_entry("state", {"steps": last})
            self._use_up(last)

    def checkpoint(self, path: files.FilePath) -> None:
        """Keep the count of steps in `path`, for ``mechanism.server(k, resume=path)``.

        From now on, and after a resume, each step is written there before it is returned. So a
        crash can lose a step, but cannot publish one twice. The file holds nothing private. With
        ``journal=`` no step is lost either, and no checkpoint is needed.
        """
        with self._lock.held():
            if self._journal is not None:
                raise ValueError("this server has a journal, which keeps its place already")
            self._files.write(path, {"steps": self._steps}, owner_only=False)
            self._path = Path(path).resolve()

    def _first(self, step: int | None, reached: int) -> int:
        """The number of the shares' first step, which must not lie beyond the one `reached`."""
        given = self._steps if step is None else whole("step", step, least=0)
        if given > reached or given < (reached if self._journal is None else self._origin):
            raise ValueError(
                f"step is {given}, but this server is at step {reached}; "
                + (
                    "a step is never summed again, even if its result was lost"
                    if given < reached
                    else f"to give up those between, call skip({given - self._steps})"
                )
            )
        return given

    def _use_up(self, steps: int) -> None:
        require_within_horizon(steps, self._wire.gate.most_steps)
        if self._path is not None:
            self._files.write(self._path, {"steps": steps}, owner_only=False)
        self._steps = steps

    def _through_journal(self, journal: Journal, summed: ServerSum, step: int | None) -> ServerSum:
        """The stored results of the steps that have one, and new ones for the rest."""
        with journal.transaction():
            reached = journal.state()["steps"]
            # Shares are random, so a job that begins with ones that were summed is being repeated.
            shares = "shares " + hashlib.sha256(summed.values.tobytes()).hexdigest()[:32]
            if step is None and summed.senders and not self._has_drawn:
                step = journal.entry(shares)
            first = self._first(step, reached)
            last = first + summed.values.shape[1]
            require_within_horizon(last, self._wire.gate.most_steps)
            parts = []
            for start, _, content in journal.records(first, min(last, reached)):
                if content is None:
                    raise ValueError(f"step {max(start, first)} was skipped, and is never summed")
                stored = ServerSum.from_bytes(bytes.fromhex(content))
                values = stored.values[:, max(first - start, 0) : last - start]
                parts.append(replace(stored, values=values))
            if last > reached:
                noisy = self._wire.add_noise(summed.values[:, reached - first :], self._bits)
                parts.append(replace(summed, values=noisy, step=reached))
                journal.add(Record(reached, last - reached, bytes(parts[-1]).hex()))
                journal.set_entry("state", {"steps": last})
                journal.set_entry(shares, first)
            if len({(part.senders, part.ids) for part in parts}) > 1:
                raise ValueError(
                    f"steps {first} to {last - 1} are not all summed over the same participants, "
                    "as some were summed before; give them in the blocks of that time"
                )
        self._steps, self._has_drawn = max(self._steps, last), self._has_drawn or last > reached
        return replace(parts[0], values=np.hstack([part.values for part in parts]), step=first)

    def _checked_senders(self, count: int, ids: Iterable[Hashable] | None) -> bytes:
        most = self._wire.participants
        if count > most:
            raise ValueError(
                f"shares are from {count} participants, but the design keeps the sum from wrapping "
                f"for at most {most}; design for more"
            )
        if ids is not None:
            return _ids_digest(ids, count)
        if count < (self._wire.everyone or 0):
            raise ValueError(
                f"shares are from {count} of {most} participants; name those who sent with ids=, "
                "the same at every server"
            )
        return _EVERYONE

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a copy of a server would publish its steps twice; "
            "copy the mechanism, or move the server with checkpoint(path)"
        )

    def __repr__(self) -> str:
        return f"<Server {self._index} of {self._wire.servers}: at step {self._steps}>"


class Combined(NamedTuple):
    """The noisy (width, time) channel from `step` on. `single` if the shares had no time axis."""

    values: Array
    step: int
    senders: int
    single: bool


def combine(wire: Wire, sums: Sequence[ServerSum | bytes]) -> Combined:
    """Add the servers' results, in any order, if they are of the same shares."""
    if not isinstance(sums, list | tuple):
        raise TypeError(
            f"sums must be a list of what each server's step returned, got {type(sums).__name__}"
        )
    results = [each if isinstance(each, ServerSum) else ServerSum.from_bytes(each) for each in sums]
    if any(each.design != wire.design or len(each.values) != wire.width for each in results):
        raise ValueError("sums holds a result of another design; load one saved design everywhere")
    servers = sorted(each.server for each in results)
    if servers != list(range(wire.servers)):
        raise ValueError(
            f"sums must hold one result from each of {wire.servers} servers, "
            f"but they are from servers {servers}"
        )
    first, lost = results[0], "so their total means nothing; this step is lost, go on with the next"
    for other in results[1:]:
        if (other.step, other.values.size) != (first.step, first.values.size):
            raise ValueError(
                f"server {first.server} summed {_span(first)} and server {other.server} "
                f"{_span(other)}, {lost}"
            )
        if (other.senders, other.ids) != (first.senders, first.ids):
            raise ValueError(
                f"servers {first.server} and {other.server} summed different participants at "
                f"{_span(first)}, {lost}, and let the servers agree on the ids first"
            )
    values = wire.decode([each.values.reshape(wire.width, -1) for each in results])
    return Combined(values, first.step, first.senders, first.values.ndim == 1)


def _span(result: ServerSum) -> str:
    last = result.step + result.values[0].size - 1
    return f"step {last}" if last == result.step else f"steps {result.step} to {last}"


def _checked_shares(shares: ArrayLike, wire: Wire) -> Words:
    width = wire.width + 1  # The last entry is the mark.
    try:
        block = np.asarray(shares)
    except ValueError:
        raise ValueError("shares has rows of different lengths") from None
    if block.shape == (0,):  # Nobody sent.
        return np.zeros((0, width), dtype=np.uint64)
    if (block.dtype.kind, block.itemsize) != ("u", 8) or np.ma.is_masked(shares):
        raise TypeError(
            f"shares must be the uint64 numbers that devices sent, none masked, got {block.dtype}; "
            "keep that type in transport, because floats lose their low bits"
        )
    if block.ndim not in (2, 3) or block.shape[1] != width or 0 in block.shape[1:]:
        raise ValueError(
            f"shares has shape {block.shape}, but must be (participants, {width}) or "
            f"(participants, {width}, time); server k takes row k of what each device sent, "
            "and every device must run this design, with this release of dpcontrol or a later one"
        )
    if (foreign := block[:, -1] != wire.mark).any():
        row = np.nonzero(foreign)[0][0]
        raise ValueError(
            f"shares holds one of another design, or a damaged one, in row {row}; "
            "give server k row k of what each device sent, and leave a device out at every server "
            "until it has loaded this design"
        )
    return block


def _sum_of_rows(rows: Words) -> Words:
    """Modulo 2^64. NumPy's `sum` is the quicker for long rows, but very slow for short ones."""
    if rows[:1].size < _LONG_ROW:
        return np.einsum("i...->...", rows, dtype=np.uint64)
    return rows.sum(axis=0, dtype=np.uint64)


def _ids_digest(ids: Iterable[Hashable], count: int) -> bytes:
    """The same for the same ids, in any order and any container."""
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise TypeError(f"ids must be a list of numbers or names, got {type(ids).__name__}")
    names = np.asarray(ids) if hasattr(ids, "dtype") else np.fromiter(ids, dtype=object)
    if names.shape != (count,):
        raise ValueError(f"ids has shape {names.shape}, but shares are from {count} participants")
    types = {names.dtype.type} if count and names.dtype != object else set(map(type, names))
    if bool in types or not all(issubclass(kind, int | np.integer | str) for kind in types):
        raise TypeError("ids must be whole numbers or strings; convert them, with str for example")
    # Numbers that fit 64 bits are quicker to sort as such. All else is compared as text.
    is_numeric = not any(issubclass(kind, str) for kind in types)
    if is_numeric and (not count or -(2**63) <= int(names.min()) <= int(names.max()) < 2**63):
        numbers = np.sort(names.astype("<i8"))
        if (numbers[1:] != numbers[:-1]).all():
            return hashlib.sha256(b"numbers" + numbers.tobytes()).digest()
    texts = sorted(map(str, names.tolist()))
    if len(set(texts)) < count:
        raise ValueError(
            f"ids holds {Counter(texts).most_common(1)[0][0]!r} more than once, which would "
            "double that participant's effect; keep one message from each"
        )
    return hashlib.sha256(json.dumps(texts).encode()).digest()
