"""The Kalman postfilter: time-varying at the start and around gaps, and otherwise fixed."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.compiler import kernels
from ..core.evidence import Evidence
from ..core.systems import Matrices, static
from ..linear.algebra import parallel
from .checking import alarm_between, check, fresh_record, record_from
from .errors import Estimation
from .fixed import ErrorGrowth, FixedFilter, Growth
from .given import FixedPostprocessor, same_system, stored_system
from .postfilter import Estimate
from .trackers import Tracker
from .tracking import Belief, track
from .tracking.belief import next_review


class KalmanState(NamedTuple):
    """The trackers' stacked `mean`, with their `beliefs` while those differ from the steady ones.

    `growth` follows the error of a steady filter that started from an exact state.
    """

    mean: Array
    beliefs: tuple[Belief, ...] | None
    growth: Growth | None
    record: Array


class KalmanPostprocessor:
    """Adds up the estimates of `trackers`, which start at `beliefs`, or settled and at `mean`."""

    def __init__(
        self,
        trackers: Sequence[Tracker],
        mean: Array,
        beliefs: tuple[Belief, ...] | None = None,
        growth: ErrorGrowth | None = None,
    ) -> None:
        self.trackers, self._growth = trackers, growth
        systems, spreads = zip(*(each.settled_with_corrections() for each in trackers), strict=True)
        A, B, C, D = both = parallel(systems)
        self._outputs = outputs = len(C) // 2
        self.system = Matrices(A, B, C[:outputs], D[:outputs])
        variances = np.sum(spreads, axis=0)[:, :, None]
        self._settled, self._std = (*FixedFilter(both).rows, variances), np.sqrt(variances[0])
        self._ends = np.cumsum([len(tracker.steady) for tracker in trackers])[:-1]
        grown = None if growth is None else growth.start()
        self._start = KalmanState(mean, beliefs, grown, fresh_record(outputs))

    @classmethod
    def of(cls, estimation: Estimation) -> "KalmanPostprocessor":
        if estimation.is_time_varying:
            beliefs = tuple(group.belief for group in estimation.groups)
            return cls(estimation.trackers, estimation.start, beliefs)
        return cls(estimation.trackers, estimation.start, growth=estimation.growth())

    def start(self) -> KalmanState:
        return self._start

    def run(self, before: KalmanState, evidence: Evidence) -> tuple[Estimate, KalmanState]:
        signals, first, gaps = evidence.signals, evidence.first, evidence.gaps
        if before.beliefs is None and gaps is None:
            values, std, alarmed, state = self._run_settled(before, signals, first)
        else:
            values, std, alarmed, state = self._run_varying(before, signals, first, gaps)
        alarm = alarm_between(before.record, state.record) if alarmed else ""
        return Estimate(values, std, alarm), state

    def _run_settled(
        self, state: KalmanState, signals: Array, first: int
    ) -> tuple[Array, Array, bool, KalmanState]:
        mean, record = state.mean.copy(), state.record.copy()
        both = np.empty((2 * self._outputs, signals.shape[1]))
        alarmed = kernels("estimation").run_and_watch(
            *self._settled, mean, np.ascontiguousarray(signals), first, record, both
        )
        std, growth = self._std, state.growth
        if growth is not None and self._growth is not None:
            std, growth = self._growth.run(growth, signals.shape[1])
        return both[: self._outputs], std, alarmed, KalmanState(mean, None, growth, record)

    def _run_varying(
        self, state: KalmanState, signals: Array, first: int, gaps: Array | None
    ) -> tuple[Array, Array, bool, KalmanState]:
        """Cut the block into stretches with one pattern of gaps, and run each in the right way."""
        steps, step, alarmed = signals.shape[1], 0, False
        values, std = np.empty((2, self._outputs, steps))
        changes = np.flatnonzero(() if gaps is None else np.diff(gaps).any(axis=0)) + 1
        for end in [*changes, steps]:
            pattern = gaps[:, step] if gaps is not None and gaps[:, step].any() else None
            while step < end:
                if state.beliefs is None and pattern is None:
                    span = slice(step, end)
                    result = self._run_settled(state, signals[:, span], first + step)
                else:
                    span = slice(step, min(end, next_review(first + step) - first))
                    result = self._track(state, signals[:, span], first + step, pattern)
                values[:, span], std[:, span], raised, state = result
                step, alarmed = span.stop, alarmed or raised
        return values, std, alarmed, state

    def _track(
        self, state: KalmanState, signals: Array, first: int, gaps: Array | None
    ) -> tuple[Array, Array, bool, KalmanState]:
        beliefs = state.beliefs or [
            Belief.plain(mean, tracker.steady)
            for mean, tracker in zip(np.split(state.mean, self._ends), self.trackers, strict=True)
        ]
        report = np.zeros((4, self._outputs, signals.shape[1]))
        after = tuple(
            track(tracker.dynamics_with(gaps), belief, signals, tracker.predictor, report)[0]
            for tracker, belief in zip(self.trackers, beliefs, strict=True)
        )
        record = state.record.copy()
        alarmed, settled = check(record, report[3], report[1:3], first), False
        if first + signals.shape[1] == next_review(first):
            after = tuple(belief.merged() for belief in after)
            settled = all(map(Tracker.has_settled, self.trackers, after))
        mean = np.concatenate([belief.mean for belief in after])
        state = KalmanState(mean, None if settled else after, None, record)
        return report[0], np.sqrt(report[1]), alarmed, state

    def systems(self) -> Iterator[Matrices]:
        """The system that runs at each step, for ever, if there are no gaps."""
        starts = zip(self.trackers, self._start.beliefs or (), strict=False)
        for early in itertools.zip_longest(*(each.early_filters(start) for each, start in starts)):
            yield parallel([
                tracker.on_channel(pair[0] if pair else tracker.settled)
                for tracker, pair in zip(self.trackers, early, strict=True)
            ])  # fmt: skip
        yield from itertools.repeat(self.system)

    def to_json(self, state: KalmanState) -> dict[str, Any]:
        """The models go with the state, whose coordinates may differ on another machine."""
        beliefs = [belief.to_json() for belief in state.beliefs or ()]
        return {
            "postprocessor": self.system._asdict(),
            "postprocessor_state": state.mean,
            "transients": [
                tracker.to_json() | belief
                for tracker, belief in zip(self.trackers, beliefs, strict=False)
            ],
            "from_exact_start": state.growth is not None,
            "check": state.record,
        }

    def from_json(self, fields: dict[str, Any], steps: int) -> tuple[Any, Any]:
        system, mean = stored_system(fields, self.system)
        entries, post = fields["transients"], self
        if not same_system(system, self.system):
            if not entries:
                return self._unchecked(system, mean)
            width = self.trackers[0].width
            post = type(self)([Tracker.from_json(entry, width) for entry in entries], mean)
        means = np.split(mean, post._ends) if entries else []
        beliefs = tuple(Belief.from_json(*pair) for pair in zip(entries, means, strict=True))
        growing = self._growth and not entries and fields.get("from_exact_start", True)
        growth = self._growth.start(steps) if self._growth and growing else None
        record = record_from(fields.get("check"), self._outputs)
        return post, KalmanState(mean, beliefs or None, growth, record)

    def _unchecked(self, system: Matrices, mean: Array) -> tuple[Any, Any]:
        """Go on with a settled filter in other coordinates, to which our model does not apply."""
        error = static(np.diag(self._std[:, 0]))
        post = FixedPostprocessor(system, mean, ErrorGrowth([error], [error.A]))
        return post, post.start()
