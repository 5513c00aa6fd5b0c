"""The Kalman postfilter: time-varying at the start and around gaps, and otherwise fixed."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, finite_array
from ...core.compiler import kernels
from ...core.evidence import Evidence
from ...core.serial import decode, encode
from ...core.systems import Matrices
from ...linear.algebra import h2_squared, parallel
from ...linear.models import Model, Plant
from ..coordinates import Coordinates, state_of_version_2
from ..error_groups import growth_of
from ..from_values import smooth_values
from ..growth import ErrorGrowth, Growth
from ..innovation_test import alarm_between, fresh_record, record_from
from ..postfilter import Estimate, Smoothed
from ..recursion import (
    Belief,
    Dynamics,
    Report,
    Stretch,
    add_to_report,
    next_review,
    smooth_stretches,
)
from ..reporting import ReportingPostfilter, alike_spans, is_lost
from ..settling import steps_to_forget
from ..sparse import SparseSystem
from .subfilters import subfilters_of


class KalmanState(NamedTuple):
    """What the filter expects of the next step, before that step is measured.

    Attributes
    ----------
    mean : array
        The subfilters' states, stacked.
    beliefs : tuple of Belief, or None
        One for each subfilter. None once their covariances are the steady ones.
    growth : Growth or None
        The error so far, if the steady filter has run from a start that was given exactly.
    record : array
        Of the innovation test.
    """

    mean: Array
    beliefs: tuple[Belief, ...] | None
    growth: Growth | None
    record: Array


class SavedKalman(NamedTuple):
    """A `KalmanState` in a form that any machine can take up."""

    beliefs: tuple[Belief, ...]
    settled: bool
    from_exact_start: bool
    record: Array


class KalmanPostfilter(ReportingPostfilter):
    """Estimates ``L x`` of the totals `plants`, seen through static `prefilters` and white noise.

    Parameters
    ----------
    levels : array
        The noise's standard deviation on each row of the channel.
    predictor : bool
        Estimate each step from the steps before it.
    gaps : bool
        Any single signal may be left out at some steps, so keep the modes that only that shows.

    Attributes
    ----------
    subfilters : list of Subfilter
        Independent filters, whose estimates add up.
    """

    State = KalmanState

    def __init__(
        self,
        plants: Sequence[Plant],
        prefilters: Sequence[Matrices],
        levels: Array,
        predictor: bool = False,
        gaps: bool = False,
    ) -> None:
        self.subfilters = parts = subfilters_of(plants, prefilters, levels, predictor, gaps)
        self.mse = sum(h2_squared(part.system) for part in parts)
        self.outputs, self._levels = len(plants[0].model.L), levels
        self.initial = np.concatenate([part.plant.mean for part in parts])
        self._starts_settled = all(part.starts_exactly for part in parts)
        ends = np.cumsum([0, *(len(part.steady) for part in parts)]).tolist()
        self._places = list(map(slice, ends, ends[1:]))

    @cached_property
    def system(self) -> Matrices:
        """The settled filter, from the channel and the known inputs. It starts at `initial`."""
        return parallel([part.on_channel(part.settled) for part in self.subfilters])

    @property
    def steady_system(self) -> Matrices:
        (A, B, C, D), width = self.system, len(self._levels)
        return Matrices(A, B[:, :width], C, D[:, :width])

    def systems(self) -> Iterator[Matrices]:
        """The system that runs at each step, for ever, if there are no gaps."""
        for early in self._early_filters():
            pairs = zip(self.subfilters, early, strict=True)
            yield parallel([part.on_channel(estimator) for part, (estimator, _) in pairs])
        yield from itertools.repeat(self.system)

    def _early_filters(self) -> Iterator[list[tuple[Matrices, Matrices]]]:
        """Each subfilter and its error system at each step, until all have settled."""
        parts = [] if self._starts_settled else self.subfilters
        for early in itertools.zip_longest(*(part.early_filters() for part in parts)):
            pairs = zip(parts, early, strict=True)
            yield [found or (part.settled, part.system) for part, found in pairs]

    def settling_steps(self) -> float:
        # An unknown start has no value to be wrong, so the steady filter's memory is given.
        return max(
            steps_to_forget(part.system, part.wrong_start)
            if self._starts_settled or part.plant.unknown_start
            else part.steps_to_forget_start()
            for part in self.subfilters
        )

    def start(self) -> KalmanState:
        return self._start

    @cached_property
    def _start(self) -> KalmanState:
        if self._starts_settled:
            return KalmanState(self.initial, None, self._growth.start(), fresh_record(self.outputs))
        return self.state_with([part.first_belief for part in self.subfilters])

    @cached_property
    def _growth(self) -> ErrorGrowth:
        return growth_of(self.subfilters)

    def state_with(self, beliefs: Sequence[Belief], record: Array | None = None) -> KalmanState:
        """The state in which the subfilters have these beliefs."""
        mean = np.concatenate([belief.mean for belief in beliefs])
        record = fresh_record(self.outputs) if record is None else record
        return KalmanState(mean, tuple(beliefs), None, record)

    def beliefs(self, state: KalmanState) -> Sequence[Belief]:
        """The mean and the covariance of each subfilter's state, whether or not it has settled."""
        return state.beliefs or [
            Belief.plain(state.mean[place], part.steady)
            for place, part in zip(self._places, self.subfilters, strict=True)
        ]

    def run(self, state: KalmanState, evidence: Evidence) -> tuple[Estimate, KalmanState]:
        if state.beliefs is None and evidence.gaps is None and evidence.lost is None:
            return self._run_settled(state, evidence)
        shape, alarm = (self.outputs, evidence.steps), ""
        values, std = np.empty(shape), np.empty(shape)
        for start, stop in alike_spans(evidence.steps, evidence.gaps, evidence.lost):
            while start < stop:
                if _stays_settled(state, evidence, start):
                    found, state = self._run_settled(state, evidence.during(start, stop))
                else:
                    found, state = self._run_until_settled(state, evidence, start, stop)
                span = slice(start, start := start + found.values.shape[1])
                values[:, span], std[:, span], alarm = found.values, found.std, alarm or found.alarm
        return Estimate(values, std, alarm), state

    def _run_until_settled(
        self, state: KalmanState, evidence: Evidence, start: int, stop: int
    ) -> tuple[Estimate, KalmanState]:
        """Run the time-varying filter from `start`, and at most to `stop`."""
        summaries, step = [], start
        while step < stop and not _stays_settled(state, evidence, step):
            piece = self._next_piece(state, evidence, step, stop)
            report, state = self._report_piece(state, piece, ())
            summaries.append(report.summary)
            step += piece.steps
        whole = Report(np.concatenate(summaries, axis=1))
        return self._tested(whole, state, evidence.first + start)

    def _run_settled(self, state: KalmanState, evidence: Evidence) -> tuple[Estimate, KalmanState]:
        """Run the steady filter as one sparse system, which is the quickest."""
        arguments, std = self._settled
        mean, growth, record = state.mean.copy(), state.growth, state.record.copy()
        signals = np.ascontiguousarray(evidence.signals)
        both = np.empty((2 * self.outputs, signals.shape[1]))
        alarmed = kernels("estimation").run_and_weigh(
            *arguments, mean, signals, evidence.first, record, both
        )
        if growth is not None:
            std, growth = self._growth.run(growth, signals.shape[1])
        alarm = alarm_between(state.record, record, may_adapt=True) if alarmed else ""
        return Estimate(both[: self.outputs], std, alarm), KalmanState(mean, None, growth, record)

    @cached_property
    def _settled(self) -> tuple[tuple[Array, ...], Array]:
        """The first arguments of `run_and_weigh`, and the steady standard errors."""
        pairs = [part.settled_with_corrections() for part in self.subfilters]
        both = SparseSystem(parallel([system for system, _ in pairs]))
        variances = np.sum([spreads for _, spreads in pairs], axis=0)[:, :, None]
        return (*both.rows, variances), np.sqrt(variances[0])

    def report(
        self, state: KalmanState, evidence: Evidence, *wanted: str
    ) -> tuple[Report, KalmanState]:
        whole = Report.blank(self.outputs, len(self._levels), evidence.steps, *wanted)
        for start, stop in alike_spans(evidence.steps, evidence.gaps, evidence.lost):
            while start < stop:
                piece = self._next_piece(state, evidence, start, stop)
                report, state = self._report_piece(state, piece, wanted)
                if piece is evidence:
                    return report, state
                whole.fill(slice(start, start := start + piece.steps), report)
        return whole, state

    def _next_piece(
        self, state: KalmanState, evidence: Evidence, start: int, stop: int
    ) -> Evidence:
        """The steps from `start` to `stop`, or to the next review if the filter is to vary."""
        if not _stays_settled(state, evidence, start):
            stop = min(stop, next_review(evidence.first + start) - evidence.first)
        return evidence if stop - start == evidence.steps else evidence.during(start, stop)

    def _report_piece(
        self, state: KalmanState, piece: Evidence, wanted: Sequence[str]
    ) -> tuple[Report, KalmanState]:
        parts, settled = self.subfilters, _stays_settled(state, piece, 0)
        report, signals = Report.blank(self.outputs, *piece.channel.shape, *wanted), piece.signals
        if report.innovations is not None and not is_lost(piece, 0):
            # A row that no subfilter reads is noise alone.
            levels = np.where(self._levels > 0, self._levels, np.nan)
            report.innovations[:] = piece.channel / levels[:, None]
        beliefs = [
            add_to_report(report, dynamics, belief, signals, parts[0].predictor, settled)
            for dynamics, belief in zip(self._dynamics(piece, 0), self.beliefs(state), strict=True)
        ]
        growth = state.growth if settled else None
        if growth is not None:
            if report.covariance is not None:
                report.covariance[:] = self._growth.covariance(growth, piece.steps)
            std, growth = self._growth.run(growth, piece.steps)
            report.layers[1] = std**2
        if not settled and piece.first + piece.steps == next_review(piece.first):
            beliefs = [belief.merged() for belief in beliefs]
            settled = all(part.has_settled(each) for part, each in zip(parts, beliefs, strict=True))
        after = self.state_with(beliefs, state.record)
        return report, after._replace(beliefs=None, growth=growth) if settled else after

    def _dynamics(self, evidence: Evidence, step: int) -> list[Dynamics]:
        weights = evidence.weights_at(step)
        return [part.dynamics_with(weights, is_lost(evidence, step)) for part in self.subfilters]

    def smooth(self, state: KalmanState, evidence: Evidence, jointly: bool = False) -> Smoothed:
        signals = evidence.signals
        stretches = [
            [
                Stretch(dynamics, signals[:, start:stop])
                for dynamics in self._dynamics(evidence, start)
            ]
            for start, stop in alike_spans(evidence.steps, evidence.gaps, evidence.lost)
        ]
        pairs = zip(zip(*stretches, strict=True), self.beliefs(state), strict=True)
        values, std, covariances = zip(
            *(smooth_stretches(*pair, jointly) for pair in pairs), strict=True
        )
        covariance = np.sum(covariances, axis=0) if jointly else None
        return Smoothed(np.sum(values, axis=0), np.linalg.norm(std, axis=0), covariance)

    def smooth_values(self, released: Array, inputs: Array) -> Smoothed:
        """Smooth a release without gaps, from its first step, given only its values."""
        early = ([error for _, error in pairs] for pairs in self._early_filters())
        return smooth_values(self.subfilters, released, inputs, early)

    def saved(self, state: KalmanState) -> dict[str, Any]:
        beliefs, exact = tuple(self.beliefs(state)), state.growth is not None
        portable = SavedKalman(beliefs, state.beliefs is None, exact, state.record)
        return {"state": encode(portable), "coordinates": self._saved_coordinates}

    @cached_property
    def _saved_coordinates(self) -> Any:
        return encode([Coordinates.of(part.plant.model) for part in self.subfilters])

    def resumed(self, saved: Any, steps: int) -> tuple["KalmanPostfilter", KalmanState]:
        stored = decode(list[Coordinates], saved["coordinates"])
        return self, self._taken_up(decode(SavedKalman, saved["state"]), stored, steps)

    def from_version_2(
        self, fields: dict[str, Any], steps: int
    ) -> tuple["KalmanPostfilter", KalmanState]:
        entries, record = fields["transients"], record_from(fields.get("check"), self.outputs)
        if not entries:
            exact = self._starts_settled and fields.get("from_exact_start", True)
            growth = self._growth.start(steps) if exact else None
            return self, KalmanState(state_of_version_2(fields, self.system), None, growth, record)
        models = [Model(*(finite_array(name, each[name]) for name in "ABCDL")) for each in entries]
        mean = finite_array("postprocessor_state", fields["postprocessor_state"])
        means = np.split(mean, np.cumsum([len(model.A) for model in models])[:-1])
        old = SavedKalman(tuple(map(Belief.from_version_2, entries, means)), False, False, record)
        return self, self._taken_up(old, list(map(Coordinates.of, models)), steps)

    def _taken_up(self, saved: SavedKalman, stored: list[Coordinates], steps: int) -> KalmanState:
        beliefs = [
            belief.mapped(Coordinates.of(part.plant.model).change_from(coordinates))
            for part, belief, coordinates in zip(
                self.subfilters, saved.beliefs, stored, strict=True
            )
        ]
        state = self.state_with(beliefs, record_from(saved.record, self.outputs))
        growth = self._growth.start(steps) if saved.from_exact_start else None
        return state._replace(beliefs=None, growth=growth) if saved.settled else state


def _stays_settled(state: KalmanState, evidence: Evidence, step: int) -> bool:
    """Whether the filter has settled, and has all its measurements at this step."""
    if state.beliefs is not None or is_lost(evidence, step):
        return False
    return evidence.gaps is None or not evidence.gaps[:, step].any()
