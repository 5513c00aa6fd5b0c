"""A server that sums shares, and the aggregator's check of what the servers send."""

import contextlib
import hashlib
import json
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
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
from .checkpoints import is_of
from .server_sum import ServerSum
from .wire import Wire

_FORKED = (
    "this server is a copy made by a fork, and would publish its steps twice; "
    "make the server in the process that runs it"
)
_EVERYONE = hashlib.sha256(b"everyone").digest()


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
    ) -> None:
        self._index = whole("server", index, least=0)
        if self._index >= wire.servers:
            raise ValueError(f"server must be an index below {wire.servers}, got {index}")
        self._wire, self._bits, self._part = wire, bits, f"server {self._index}"
        self._lock = ProcessLock(ValueError, _FORKED)
        self._path = None if resume is None else Path(resume).resolve()
        self._steps = self._recorded = 0 if resume is None else self._steps_in(resume)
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
            The number of the step that the shares belong to, from 0, to have it checked.

        Returns
        -------
        ServerSum
            For the aggregator. It is private already. Send it as ``bytes(result)``.
        """
        block = _checked_shares(shares, self._wire)
        senders = self._checked_senders(len(block), ids)
        sums = block.sum(axis=0, dtype=np.uint64)[:-1]
        columns = sums.reshape(self._wire.width, -1)
        first = self._advance(columns.shape[1], step)
        noisy = self._wire.add_noise(columns, self._bits).reshape(sums.shape)
        return ServerSum(noisy, first, self._index, len(block), senders, self._wire.design)

    def skip(self, steps: int = 1) -> None:
        """Give up the next steps for good, as after an outage, to catch up with the others."""
        self._advance(whole("steps", steps, least=0), None)

    def checkpoint(self, path: files.FilePath) -> None:
        """Keep the count of steps in `path`, for ``mechanism.server(k, resume=path)``.

        From now on, and after a resume, each step is written there before it is returned. So a
        crash can lose a step, but cannot publish one twice. The file holds nothing private.
        """
        with self._lock:
            self._record(Path(path).resolve(), self._steps)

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

    def _advance(self, steps: int, expected: int | None) -> int:
        """Use up the next steps, before any noise is drawn. Returns the number of the first."""
        with self._lock:
            first = self._steps
            if expected is not None and (given := whole("step", expected, least=0)) != first:
                raise ValueError(
                    f"step is {given}, but this server is at step {first}; "
                    + (
                        "a step is never summed again, even if its result was lost"
                        if given < first
                        else f"to give up those between, call skip({given - first})"
                    )
                )
            require_within_horizon(first + steps, self._wire.gate.most_steps)
            if self._path is not None:
                self._record(self._path, first + steps)
            self._steps += steps
        return first

    def _record(self, path: Path, steps: int) -> None:
        found = 0
        with contextlib.suppress(ValueError):  # Any other file is replaced.
            found = self._steps_in(path) if path.is_file() else 0
        if found > max(self._recorded, self._steps):
            raise ValueError(
                f"{path} shows that another run of this server has reached step {found}, so this "
                "one would publish steps twice; stop one of them, and start with resume="
            )
        self._recorded = max(self._recorded, steps)  # A write that fails may yet have happened.
        files.write(
            path,
            "checkpoint",
            {"design": f"{self._part} {self._wire.identity.digest}", "steps": steps},
        )
        self._path = path

    def _steps_in(self, path: files.FilePath) -> int:
        document = files.read(path, "checkpoint")
        if not is_of(document, self._part, self._wire.identity):
            raise ValueError(
                f"{path} is not a checkpoint of server {self._index} of this mechanism; "
                "load the saved design that wrote it, and give each server its own file"
            )
        with files.understanding(path):
            return whole("steps", document["steps"], least=0)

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
