"""``adapt=True`` where participants come and go.

The process noise and the newcomers' scatter both make the channel wander, so they are learned
together: the variants of each scale's filter are multiples of the scatter that is usual for it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.evidence import Evidence
from ...core.presence.places import PLACES
from ...core.serial import decode, encode
from ..coordinates import Coordinates
from ..innovation_test import fresh_record, record_from
from ..postfilter import Estimate, Smoothed
from ..recursion import Belief, Report
from ..turnover import Cohort, TurnoverPostfilter
from ..turnover.sums import Variances
from .lockstep import Beliefs, run_in_lockstep
from .postfilter import SCALES, AdaptivePostfilter, Scores

# Each starts with its inverse as its weight.
_SCATTERS = np.array([1.0, 8.0, 64.0, 512.0, 1e4, 1e6])
# Every filter's noise is a weighted sum of these three.
_PARTS = Variances(1.0, 0.0, 0.0), Variances(0.0, 1.0, 0.0), Variances(0.0, 0.0, 1.0)


class AdaptiveTurnoverState(NamedTuple):
    """`spreads` are the cohorts' for each of the three parts; `sizes` are as in `TurnoverState`."""

    beliefs: Beliefs
    spreads: list[list[Array]]
    sizes: list[Array]
    scores: Scores
    record: Array


class AdaptiveTurnover(AdaptivePostfilter):
    """It takes the arguments of `TurnoverPostfilter`."""

    State = AdaptiveTurnoverState
    as_given: TurnoverPostfilter

    def __init__(
        self, cohorts: Sequence[Cohort], levels: Array, known: int, mean: bool, predictor: bool
    ) -> None:
        as_given = TurnoverPostfilter(cohorts, levels, known, mean, predictor)
        scatters = _SCATTERS if any(each.scatter.any() for each in cohorts) else _SCATTERS[:1]
        super().__init__(as_given, as_given.outputs, -np.log(scatters))
        self._model = as_given.model
        self._variances = np.array([(1, s**2, s**2 * c) for s in SCALES for c in scatters])

    def start(self) -> AdaptiveTurnoverState:
        model, process = self._model, self._variances[:, 1, None, None]
        one = Belief.at_start(model.initial, model.prior, wide=False)
        return AdaptiveTurnoverState(
            Beliefs(np.tile(one.mean, (len(process), 1)), process * one.P, one.X),
            [model.no_spreads() for _ in _PARTS],
            [np.zeros(PLACES) for _ in model.cohorts],
            self._no_scores(),
            fresh_record(self.outputs),
        )

    def run(
        self, state: AdaptiveTurnoverState, evidence: Evidence
    ) -> tuple[Estimate, AdaptiveTurnoverState]:
        estimate, after = super().run(state, evidence)
        alarm = self.as_given.complaint(state.beliefs.of(0), state.sizes, evidence)
        return estimate._replace(alarm=alarm or estimate.alarm), after

    def _run_filters(
        self, state: AdaptiveTurnoverState, piece: Evidence, *wanted: str
    ) -> tuple[Report, AdaptiveTurnoverState]:
        beliefs, sizes, predictor = state.beliefs, state.sizes, self.as_given.predictor
        spreads = [[spread.copy() for spread in part] for part in state.spreads]
        reports = Report.blank(self.outputs, *piece.channel.shape, *wanted).times(len(beliefs.P))
        for span, movements, signals, lost in self.as_given.pieces(sizes, piece):
            parts = [
                self._model.dynamics(movements, variances, own, lost)
                for variances, own in zip(_PARTS, spreads, strict=True)
            ]
            found = reports.during(span)
            beliefs = run_in_lockstep(found, parts, self._variances, beliefs, signals, predictor)
            self.as_given.mark(found, movements, piece.first + span.start, choosing=True)
            sizes = [each[-1] for each in movements.sizes]
        return reports, state._replace(beliefs=beliefs, spreads=spreads, sizes=sizes)

    def _smoother(
        self, state: AdaptiveTurnoverState, evidence: Evidence
    ) -> Callable[[int, int, bool], Smoothed]:
        pieces = list(self.as_given.pieces(state.sizes, evidence))

        def smoothed(scale: int, variant: int, jointly: bool) -> Smoothed:
            index = scale * len(self.doubts) + variant
            variances, belief = Variances(*self._variances[index]), state.beliefs.of(index)
            spreads = [
                np.tensordot(variances, each, 1) for each in zip(*state.spreads, strict=True)
            ]
            return self.as_given.smooth_under(variances, belief, spreads, pieces, jointly)

        return smoothed

    def saved(self, state: AdaptiveTurnoverState) -> dict[str, Any]:
        return {"state": encode(state), "coordinates": encode(self._model.coordinates)}

    def resumed(self, saved: Any, steps: int) -> tuple["AdaptiveTurnover", AdaptiveTurnoverState]:
        beliefs, spreads, sizes, scores, record = decode(AdaptiveTurnoverState, saved["state"])
        change = self._model.change_from(decode(list[Coordinates], saved["coordinates"]))
        return self, AdaptiveTurnoverState(
            beliefs.mapped(change.sums),
            list(map(change.of, spreads)),
            list(np.reshape(sizes, (len(change.cohorts), PLACES))),
            self._checked(scores),
            record_from(record, self.outputs),
        )
