"""Kalman filters for a varying population, one for each hypothesis of how much newcomers differ.

No model says how far apart the participants are in a mode that is not stable. The noisy channel
does, by how much it jumps when they come and go, so each hypothesis is weighed by its likelihood.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, finite_array, positive, real
from ...core.evidence import Evidence
from ...core.presence.places import AWAY, CONTRIBUTING, OUTSIDE, PLACES, WARMING
from ...core.serial import decode, encode
from ...core.systems import Matrices, static
from ...linear.models import Model
from ...linear.turnover import STAY
from ..coordinates import Coordinates
from ..innovation_test import fresh_record, record_from
from ..kalman import KalmanPostfilter
from ..mixture import mixed
from ..postfilter import Estimate, Smoothed
from ..recursion import Belief, Report, Stretch, add_to_report, next_review, smooth_stretches
from ..reporting import ReportingPostfilter, alike_spans, is_lost
from .cohorts import Cohort
from .sums import Movements, SumsModel, Variances

# Multiples of the usual scatter. More of them cost time until the channel has ruled them out.
_SCATTERS = (1.0, 0.2, 5.0, 25.0, 125.0, 625.0, 1e4, 1e6)
# A hypothesis starts with the weight scatter ** -_DOUBT. Less widens `std` at the start, and more
# leaves it too narrow for longer where newcomers differ widely.
_DOUBT = 0.4
_RULED_OUT = 20.0  # So far behind the best in log-likelihood, a hypothesis is dropped.
_LEARNING = 1024  # After so many steps that lead shrinks, or close rivals would run for ever.
_CHOOSING = 10  # The first steps only tell the hypotheses apart, and are not tested.
_NO_INCREMENTS = (
    "no participant has yet been present for enough steps in a row to show what is asked for; give "
    "the model the period at which participants report, or bin their rows with timepts="
)
_PATIENCE = 64  # Steps after which that is said.
_ENTRIES_AT_ONCE = 2**18  # Of the steps' matrices.
_STEPS_TO_SETTLE = 16 * STAY


class Hypothesis(NamedTuple):
    """The Kalman filter for which newcomers have `scatter` times the usual covariance.

    `score` is its log-weight, and `spreads` are each cohort's; see `sums.py`.
    """

    scatter: float
    score: float
    belief: Belief
    spreads: list[Array]


class TurnoverState(NamedTuple):
    """The hypotheses that are left, each cohort's numbers by place, and the innovation test's."""

    hypotheses: list[Hypothesis]
    sizes: list[Array]
    record: Array


class Piece(NamedTuple):
    """Steps of a block that are run at once."""

    span: slice
    movements: Movements
    signals: Array
    lost: bool


class TurnoverPostfilter(ReportingPostfilter):
    """Estimates the sum of ``L x`` over those of the `cohorts` who are present.

    Parameters
    ----------
    levels : array
        The noise's standard deviation on each row of the channel.
    known : int
        The number of known inputs.
    mean : bool
        Divide by the number present.
    predictor : bool
        Estimate each step from the steps before it.
    """

    State = TurnoverState

    def __init__(
        self, cohorts: Sequence[Cohort], levels: Array, known: int, mean: bool, predictor: bool
    ) -> None:
        self.model = SumsModel(cohorts, levels, known, mean)
        self._cohorts, self.predictor, self.outputs = cohorts, predictor, self.model.outputs
        self._levels, self._known, self._mean = levels, known, mean
        self._longest = max(_ENTRIES_AT_ONCE // self.model.states**2, 1)

    @cached_property
    def _steady(self) -> KalmanPostfilter:
        """The filter that this would be if no one came or went."""
        divisor = sum(cohort.expected for cohort in self._cohorts) if self._mean else 1
        plants = [cohort.total(self._known, divisor) for cohort in self._cohorts]
        mixings = [static(cohort.mixing) for cohort in self._cohorts]
        return KalmanPostfilter(plants, mixings, self._levels, self.predictor)

    @cached_property
    def mse(self) -> float:  # type: ignore[override]
        """With the usual scatter, and participants who are replaced at an even rate."""
        width = self.steady_system.D.shape[1]  # This refuses a model that no filter can track.
        channel, inputs = np.split(np.zeros((width + self._known, _STEPS_TO_SETTLE)), [width])
        evidence = Evidence(channel, inputs, flows=tuple(map(_usual_flows, self._cohorts)))
        start = self.start()
        report, _ = self.report(start._replace(hypotheses=start.hypotheses[:1]), evidence)
        return float(report.layers[1, :, _STEPS_TO_SETTLE // 2 :].sum(axis=0).mean())

    @property
    def caveats(self) -> list[str]:
        return [f"that is if each stays for about {STAY} steps; std follows who is there"]

    @property
    def steady_system(self) -> Matrices:
        return self._steady.steady_system

    def settling_steps(self) -> float:
        return self._steady.settling_steps()

    def start(self) -> TurnoverState:
        model = self.model
        belief = Belief.at_start(model.initial, model.prior, wide=False)
        scatters = _SCATTERS if any(each.scatter.any() for each in self._cohorts) else _SCATTERS[:1]
        return TurnoverState(
            [Hypothesis(s, -_DOUBT * np.log(s), belief, model.no_spreads()) for s in scatters],
            [np.zeros(PLACES) for _ in self._cohorts],
            fresh_record(self.outputs),
        )

    def run(self, state: TurnoverState, evidence: Evidence) -> tuple[Estimate, TurnoverState]:
        estimate, after = super().run(state, evidence)
        if alarm := self.complaint(state.hypotheses[0].belief, state.sizes, evidence):
            estimate = estimate._replace(alarm=alarm)
        return estimate, after

    def complaint(self, belief: Belief, sizes: list[Array], evidence: Evidence) -> str:
        """What to say if participants come, but none stays long enough to be measured.

        `belief` and `sizes` are from before the block.
        """
        steps = _PATIENCE - evidence.first
        if not 0 < steps <= evidence.steps or not belief.diffuse or is_lost(evidence, steps - 1):
            return ""
        pieces = list(self.pieces(sizes, evidence.during(0, steps)))
        numbers = np.sum([each[-1] for each in pieces[-1].movements.sizes], axis=0)
        if numbers[CONTRIBUTING] or not numbers[AWAY]:
            return ""
        hypotheses = [Hypothesis(1.0, 0.0, belief, self.model.no_spreads())]
        for piece in pieces:
            _, hypotheses = self._report_piece(hypotheses, piece, ())
        return _NO_INCREMENTS if hypotheses[0].belief.diffuse else ""

    def report(
        self, state: TurnoverState, evidence: Evidence, *wanted: str
    ) -> tuple[Report, TurnoverState]:
        hypotheses, sizes, record = state
        whole = Report.blank(self.outputs, *evidence.channel.shape, *wanted)
        for piece in self.pieces(sizes, evidence):
            first, sizes = evidence.first + piece.span.start, [s[-1] for s in piece.movements.sizes]
            report, hypotheses = self._report_piece(hypotheses, piece, wanted)
            self.mark(report, piece.movements, first, len(hypotheses) > 1)
            whole.fill(piece.span, report)
            if evidence.first + piece.span.stop == (review := next_review(first)):
                least = max(h.score for h in hypotheses) - _RULED_OUT * min(1, _LEARNING / review)
                hypotheses = [
                    each._replace(belief=each.belief.merged())
                    for each in hypotheses
                    if not each.score < least
                ]
        return whole, TurnoverState(hypotheses, sizes, record)

    def pieces(self, sizes: list[Array], evidence: Evidence) -> Iterator[Piece]:
        """The block in pieces that fit in memory, and end at each review and around each outage.

        Where the evidence has no flows, as in a forecast, no one comes or goes.
        """
        first, steps = evidence.first, evidence.steps
        signals = np.vstack([evidence.channel, evidence.inputs, np.ones(steps)])
        for start, stop in alike_spans(steps, evidence.lost):
            while start < stop:
                end = min(stop, next_review(first + start) - first, start + self._longest)
                flows = [each[start:end] for each in evidence.flows or ()]
                flows = flows or [np.zeros((end - start, PLACES, PLACES))] * len(sizes)
                offsets = [each[start:end] for each in evidence.offsets or ()]
                movements = self.model.movements(sizes, flows, offsets)
                yield Piece(
                    slice(start, end), movements, signals[:, start:end], is_lost(evidence, start)
                )
                start, sizes = end, [each[-1] for each in movements.sizes]

    def _report_piece(
        self, hypotheses: list[Hypothesis], piece: Piece, wanted: tuple[str, ...]
    ) -> tuple[Report, list[Hypothesis]]:
        steps, weighed = piece.signals.shape[1], len(hypotheses) > 1
        wanted += ("likelihood",) if weighed else ()
        reports, after, scores = [], [], np.zeros((len(hypotheses), steps + 1))
        for (scatter, score, belief, spreads), running in zip(hypotheses, scores, strict=True):
            report = Report.blank(self.outputs, len(self._levels), steps, *wanted)
            spreads = [spread.copy() for spread in spreads]
            variances = Variances(scatter=scatter)
            dynamics = self.model.dynamics(piece.movements, variances, spreads, piece.lost)
            belief = add_to_report(report, dynamics, belief, piece.signals, self.predictor)
            if weighed:
                running[0], running[1:] = score, report.likelihood
                score = np.cumsum(running, out=running)[-1]
            reports.append(report)
            after.append(Hypothesis(scatter, score, belief, spreads))
        return mixed(reports, scores[:, :-1], scores[:, 1:]), after

    def mark(self, report: Report, movements: Movements, first: int, choosing: bool) -> None:
        """Make a mean over no one unknown, and keep some steps' surprises from being tested.

        `choosing` says that there are several hypotheses.
        """
        skipped = movements.empty.copy()
        skipped[: max(_CHOOSING - first, 0) if choosing else 0] = True
        for cohort, moves in zip(self._cohorts, movements.flows, strict=True):
            if not cohort.lags and cohort.scatter.any():
                # The channel then jumps by the scatter itself, of which the model says nothing.
                skipped |= moves.any(axis=(1, 2))
        report.layers[..., 1, :, :][..., movements.empty] = np.inf
        report.layers[..., 2, :, :][..., skipped] = 0

    def smooth(self, state: TurnoverState, evidence: Evidence, jointly: bool = False) -> Smoothed:
        """Under the hypothesis that is the likeliest after the block."""
        left = (
            self.report(state, evidence)[1].hypotheses if state.hypotheses[1:] else state.hypotheses
        )
        scatter = max(left, key=lambda each: each.score).scatter
        chosen = next(each for each in state.hypotheses if each.scatter == scatter)
        pieces = list(self.pieces(state.sizes, evidence))
        return self.smooth_under(
            Variances(scatter=scatter), chosen.belief, chosen.spreads, pieces, jointly
        )

    def smooth_under(
        self,
        variances: Variances,
        belief: Belief,
        spreads: list[Array],
        pieces: list[Piece],
        jointly: bool,
    ) -> Smoothed:
        """Smooth by one Kalman filter, which has this `belief` and these `spreads` before."""
        spreads = [spread.copy() for spread in spreads]
        stretches = (
            Stretch(self.model.dynamics(movements, variances, spreads, lost), signals)
            for _, movements, signals, lost in pieces
        )
        found = smooth_stretches(stretches, belief, jointly)
        empty = np.concatenate([piece.movements.empty for piece in pieces])
        return found._replace(std=np.where(empty, np.inf, found.std))

    def saved(self, state: TurnoverState) -> dict[str, Any]:
        return {"state": encode(state), "coordinates": encode(self.model.coordinates)}

    def resumed(self, saved: Any, steps: int) -> tuple["TurnoverPostfilter", TurnoverState]:
        stored = decode(list[Coordinates], saved["coordinates"])
        return self, self._taken_up(decode(TurnoverState, saved["state"]), stored)

    def from_version_2(
        self, fields: dict[str, Any], steps: int
    ) -> tuple["TurnoverPostfilter", TurnoverState]:
        sizes, record = list(finite_array("sizes", fields["sizes"])), fields["check"]
        flat = finite_array("coordinates", fields["coordinates"])
        own = [matrix for cohort in self._cohorts for matrix in cohort.plant.model]
        if flat.size != sum(matrix.size for matrix in own):
            return self, self._afresh(sizes)._replace(record=record_from(record, self.outputs))
        entries = np.split(flat, np.cumsum([matrix.size for matrix in own])[:-1])
        matrices = [each.reshape(like.shape) for each, like in zip(entries, own, strict=True)]
        stored = [Coordinates.of(Model(*matrices[at : at + 5])) for at in range(0, len(own), 5)]
        hypotheses = [
            Hypothesis(
                positive("scatter", entry["scatter"]),
                real("score", entry["score"]),
                Belief.from_version_2(entry["belief"], finite_array("mean", entry["mean"])),
                [finite_array("spreads", spread) for spread in entry["spreads"]],
            )
            for entry in fields["guesses"]
        ]
        return self, self._taken_up(TurnoverState(hypotheses, sizes, record), stored)

    def _afresh(self, sizes: list[Array]) -> TurnoverState:
        """The state if these participants had just arrived, and nothing had been measured."""
        flows = np.zeros((len(sizes), 1, PLACES, PLACES))
        flows[:, 0, OUTSIDE, 1:] = np.array(sizes)[:, 1:]
        arrival = Evidence.without_channel(len(self._levels), np.zeros((self._known, 1)), 0)
        return self.report(self.start(), arrival._replace(flows=tuple(flows)))[1]

    def _taken_up(self, state: TurnoverState, stored: list[Coordinates]) -> TurnoverState:
        """A state from a file, in this machine's coordinates."""
        if not state.hypotheses:
            raise ValueError("it holds no filter")
        change = self.model.change_from(stored)
        hypotheses = [
            each._replace(belief=each.belief.mapped(change.sums), spreads=change.of(each.spreads))
            for each in state.hypotheses
        ]
        sizes = list(np.reshape(state.sizes, (len(self._cohorts), PLACES)))
        return TurnoverState(hypotheses, sizes, record_from(state.record, self.outputs))


def _usual_flows(cohort: Cohort) -> Array:
    """The expected number of participants, who are replaced at an even rate."""
    rate, lags = cohort.expected / max(STAY, 4 * cohort.lags), cohort.lags
    replaced = np.diff(np.floor(rate * np.arange(_STEPS_TO_SETTLE)))
    flows = np.zeros((_STEPS_TO_SETTLE, PLACES, PLACES))
    flows[0, OUTSIDE, CONTRIBUTING] = cohort.expected
    flows[1:, OUTSIDE, WARMING if lags else CONTRIBUTING] = replaced
    flows[1:, CONTRIBUTING, OUTSIDE] = replaced
    if lags:
        flows[1 + lags :, WARMING, CONTRIBUTING] = replaced[:-lags]
    return flows
