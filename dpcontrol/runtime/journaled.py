"""A stream whose every step is committed to a journal before it is returned.

Each call is one transaction. It takes up the newest state, which another process may have written,
answers for the steps that have been published from their records, and releases only the rest.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.later_steps import LaterSteps
from ..data.calendars import Times, earlier_times, later_times, local_seconds
from ..data.position import require_same_clock
from ..data.reader import Call
from ..data.stamps import in_a_row, seconds
from ..estimation.findings import Findings
from ..estimation.postfilter import Estimate, Postfilter
from . import files
from .checkpoints import restore, state_fields
from .journal import Journal
from .records import Published, together
from .results import Outcome
from .runner import Measure, Runner, begun_already

_JITTER = 1e-3  # Of a step: two time stamps that lie closer are the same.


class JournaledRunner(Runner):
    """Goes on from `journal`, or starts it from the state of `fresh` if it is new.

    `resume` is the checkpoint that `fresh` was read from, if any.
    """

    def __init__(self, fresh: Runner, journal: Journal, resume: files.FilePath | None) -> None:
        self.pipeline, self.bits, self.state = fresh.pipeline, fresh.bits, fresh.state
        self.stamped, self.journal = fresh.stamped, journal
        if fresh.state.pending is not None:
            raise ValueError(
                f"{resume} was written between correct and predict, so it cannot start a journal; "
                "resume it alone, call predict, and write it again"
            )
        self._origin = journal.begin(state_fields(fresh), resume)[1]
        with self._transaction(writing=False):
            pending = self.state.pending
        # This stream's own next step. The journal's is later if another process has been faster.
        self._next = self.state.gate.steps if pending is None else pending.first
        self._begun: int | None = None  # The step whose value this stream's `correct` returned.

    @property
    def steps(self) -> int:
        return self._next

    def advance(self, call: Any, measure: Measure, completes: bool = True) -> Outcome:
        if self._begun is not None:
            raise begun_already(self._begun)
        with self._transaction():
            reached, first = self.state.gate.steps, self._first_step_of(call)
            old, last = min(max(reached - first, 0), call.steps), first + call.steps
            parts = self._stored(first, first + old, call.stamps)
            if completes and first < reached <= last and self.state.pending is not None:
                self._complete(call.inputs[..., old - 1 : old])
            alarm = ""
            if old < call.steps:
                outcome = super().advance(
                    _without_first(call, old) if old else call, measure, completes
                )
                (values, std, alarm), evidence = outcome.estimate, outcome.evidence
                parts.append(Published(values, std, evidence, None))
            if old:
                estimate, evidence = together(parts)
                stored = estimate._replace(alarm=alarm), evidence, self._state_finder(), None
                outcome = _StoredOutcome(*stored, call.single)
        self._next = max(self._next, last)
        self._begun = None if completes else first
        return outcome

    def complete(self, inputs: Array) -> None:
        with self._transaction():
            pending, begun = self.state.pending, self._begun
            step = self._next if begun is None else begun
            if pending is not None and pending.first == step:
                self._complete(inputs)
            elif begun is None:
                raise RuntimeError(
                    f"predict completes a step, but correct has not begun step {step}; "
                    "call correct(readings) first, with that step's own readings"
                )
        self._next, self._begun = max(self._next, step + 1), None

    def history(self) -> tuple[Outcome, "Times | None"]:
        """All that has been published, and its time stamps if it has any."""
        with self._transaction(writing=False):
            parts = self._stored(self._origin, self.state.gate.steps, None)
            _, after, _, pending = self.state
            before = _first_state(self.journal, self.pipeline.postfilter)
        if not parts:
            raise ValueError(f"{self.journal.path} has published nothing yet")
        if pending is not None:
            after = self.pipeline.postfilter.run(after, pending)[1]
        (estimate, evidence), stamps = together(parts), _stamps_of(parts, self.pipeline.dt)
        evidence = evidence._replace(clock=local_seconds(stamps))
        return Outcome(estimate, evidence, before, after), stamps

    @contextlib.contextmanager
    def _transaction(self, writing: bool = True) -> Iterator[None]:
        """Start from the newest state, and commit the new one with the records, or nothing.

        An error after noise was drawn is raised only once those steps are committed as lost.
        """
        journal, failure, start = self.journal, None, (self.state, self.stamped)
        try:
            with journal.transaction(writing):
                if journal.has_moved():
                    with files.understanding(journal.path):
                        restore(self, journal.state())
                start = self.state, self.stamped
                try:
                    yield
                except Exception as error:
                    if self.state is start[0] or not self._is_recorded():
                        raise
                    failure = error
                if self.state is not start[0]:
                    journal.set_entry("state", state_fields(self))
        except BaseException:
            self.state, self.stamped = start
            journal.forget()
            raise
        if failure is not None:
            raise failure

    def _is_recorded(self) -> bool:
        """Whether this transaction still stands, and has a record of every step so far."""
        return self.journal.is_open and self.journal.reached() == self.state.gate.steps

    def _keep(self, estimate: Estimate, evidence: Evidence, stamps: "Times | None") -> None:
        last_time = None if stamps is None else float(seconds(stamps[-1:])[0])
        self.journal.add(Published(*estimate[:2], evidence, stamps).record(), last_time)

    def _complete(self, inputs: Array) -> None:
        """The step's record keeps its value, and learns the inputs that were really applied."""
        last = self.state.gate.steps
        stored = self._stored(last - 1, last, None)
        try:
            super().complete(inputs)
        finally:
            for values, std, evidence, stamps in stored:
                self._keep(Estimate(values, std), evidence._replace(inputs=inputs), stamps)

    def _first_step_of(self, call: Any) -> int:
        """By the call's own steps, rows or times, and otherwise this stream's next."""
        reached, position = self.state.gate.steps, self.state.position
        if (first := getattr(call, "first", None)) is not None:
            return first
        known = position if isinstance(position, dict) else {}
        # Rows that are numbered from 0 are new ones, unless other tables have counted on.
        counts_on = call.first_row or (call.first_row == 0 and known.get("numbered"))
        if counts_on and "rows_ahead" in known:
            return min(call.first_row - known["rows_ahead"], reached)
        if call.stamps is None:
            return self._next
        require_same_clock(known, call.stamps)
        time = float(seconds(call.stamps[:1])[0])
        if (record := self.journal.record_reaching(time - self._slack(time))) is None:
            return reached
        times = seconds(Published.from_record(record).stamps)
        return record.first + int(np.abs(times - time).argmin())

    def _slack(self, time: float) -> float:
        dt = self.pipeline.dt
        return 4 * float(np.spacing(abs(time))) + (1e-9 if dt is True else _JITTER * dt)

    def _stored(self, first: int, last: int, stamps: "Times | None") -> list[Published]:
        """The steps from `first` up to `last`. Any `stamps` must be the ones that they had."""
        if first < min(self._origin, last):
            raise ValueError(
                f"step {first} is from before {self.journal.path} began, at step {self._origin}; "
                "it is neither stored nor published again"
            )
        records = self.journal.records(first, last)
        parts = [Published.from_record(record).during(first, last) for record in records]
        for part in parts if stamps is not None else ():
            own = stamps[part.evidence.first - first :][: part.evidence.steps]  # type: ignore[index]
            if part.stamps is None:
                continue
            times = seconds(own)
            if (other := np.abs(times - seconds(part.stamps)) > self._slack(times[-1])).any():
                at = int(other.argmax())
                raise ValueError(
                    f"data has a step at time {own[at]}, where {self.journal.path} has published "
                    f"one at {part.stamps[at]}; give steps that it has published, or that follow"
                )
        return parts

    def _state_finder(self) -> Callable[[int], Any]:
        """A function from a step to the postfilter's state before that step."""
        newest, postfilter, path = self.state, self.pipeline.postfilter, self.journal.path
        design, origin = self.journal.design, self._origin

        def state_before(step: int) -> Any:
            if step == newest.gate.steps and newest.pending is None:
                return newest.postfilter
            journal = Journal(path, design)  # Its own connection, as this may be asked at any time.
            with journal.transaction(writing=False):
                state = _first_state(journal, postfilter)
                parts = [Published.from_record(each) for each in journal.records(origin, step)]
            parts = [part.during(origin, step) for part in parts]
            return postfilter.run(state, together(parts)[1])[1] if parts else state

        return state_before


class _StoredOutcome(Outcome):
    """Of steps that were published before. `before` is a function that finds a state again."""

    def findings(self, postfilter: Postfilter) -> Findings:
        return _StoredFindings(postfilter, self.evidence, self.estimate.std, self.before)


class _StoredFindings(Findings):
    """The postfilter's states are rebuilt from the journal, if they are ever needed."""

    def __init__(
        self, postfilter: Postfilter, evidence: Evidence, std: Array, find: Callable[[int], Any]
    ) -> None:
        self.postfilter, self.evidence, self._std, self._find = postfilter, evidence, std, find

    @cached_property
    def before(self) -> Any:
        return self._find(self.evidence.first)

    @cached_property
    def after(self) -> Any:
        return self._find(self.evidence.first + self.evidence.steps)

    def __getstate__(self) -> dict[str, Any]:
        states = {"before": self.before, "after": self.after, "_find": None}
        return super().__getstate__() | states


def _without_first(call: Any, steps: int) -> Any:
    if not isinstance(call, Call):
        return call.without_first(steps)
    return call._replace(
        blocks=[LaterSteps(block, steps) for block in call.blocks],
        steps=call.steps - steps,
        stamps=None if call.stamps is None else call.stamps[steps:],
        inputs=call.inputs[:, steps:],
        first_row=None if call.first_row is None else call.first_row + steps,
        bins=call.bins and call.bins.without_first(steps),
    )


def _first_state(journal: Journal, postfilter: Postfilter) -> Any:
    origin = journal.entry("origin")
    return postfilter.resumed(origin["postfilter"], origin["steps"])[1]


def _stamps_of(parts: list[Published], dt: float | bool) -> "Times | None":
    """The stamps of consecutive parts. Steps that were given none keep to the others' calendar."""
    runs: list[Any] = []  # Each holds stamps, or is a number of steps that have none.
    for lacks_stamps, group in itertools.groupby(parts, lambda part: part.stamps is None):
        run = list(group)
        steps = sum(part.evidence.steps for part in run)
        runs.append(steps if lacks_stamps else in_a_row([part.stamps for part in run]))
    if isinstance(runs[0], int) and len(runs) == 1:
        return None
    try:
        if isinstance(runs[0], int):
            runs[0] = earlier_times(runs[1], dt, runs[0])
        for place, run in enumerate(runs):
            if isinstance(run, int):
                runs[place] = later_times(in_a_row(runs[max(place - 50, 0) : place]), dt, run)
    except ValueError:  # One stamp may not tell the calendar.
        return None
    return in_a_row(runs)
