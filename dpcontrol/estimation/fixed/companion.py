"""A Kalman filter of the plants and the prefilters together, which runs beside a fixed postfilter.

It does what a fixed system cannot: it tests the model, smooths, forecasts and bridges outages.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.errors import DesignError
from ...core.evidence import Evidence
from ...core.sums.prefilters import used_rows
from ...core.systems import Matrices, static
from ...linear.algebra import block_diagonal
from ...linear.models import Plant, filtered, visible_part
from ...linear.modes import Prior, prior_of
from ..kalman import KalmanPostfilter, KalmanState
from ..postfilter import Estimate
from ..recursion import Belief, next_review
from ..reporting import alike_spans, is_lost

# Of plants and prefilters together. The cost of each step grows with their square.
MOST_STATES = 200
# An outage leaves the prefilters' states off by any amount. So many times the filter's usual error
# stands for that: far more would cost digits, and far less would leave a bias.
_UPSET = 1e6


class CompanionState(NamedTuple):
    """Two runs of one Kalman filter, which differ in their start.

    Attributes
    ----------
    tested : KalmanState
        Takes the modes that are not stable to start at their mean. The postfilter does so too, so
        the innovation test of this run notices a start that misleads the postfilter.
    unbiased : KalmanState or None
        Lets those modes start anywhere, if the start is unknown. Once it has settled, the runs
        agree and only the first goes on.
    interrupted : bool
        Whether the last step was lost.
    """

    tested: KalmanState
    unbiased: KalmanState | None = None
    interrupted: bool = False

    @property
    def best(self) -> KalmanState:
        return self.unbiased or self.tested


class Companion:
    def __init__(
        self, plants: Sequence[Plant], prefilters: Sequence[Matrices], levels: Array
    ) -> None:
        measured, placing, of_plant, of_prefilter = [], [], [], []
        for plant, (A, B, C, D) in zip(plants, prefilters, strict=True):
            rows, states = used_rows(Matrices(A, B, C, D)), len(plant.mean)
            known = plant._replace(covariance=np.zeros((states, states)), unknown_start=False)
            joint, forward = visible_part(filtered(known, Matrices(A, B, C[rows], D[rows])))
            measured.append(joint)
            placing.append(static(np.eye(len(levels))[:, rows]))
            of_plant.append(forward[:, :states])
            of_prefilter.append(forward[:, states:])
        self.kalman = KalmanPostfilter(measured, placing, levels)

        tested, unbiased, self._upsets = [], [], []
        for part in self.kalman.subfilters:
            to_plants, to_prefilters = (
                part.forward @ block_diagonal([maps[index] for index in part.indices])
                for maps in (of_plant, of_prefilter)
            )
            prior = prior_of([plants[index] for index in part.indices]).mapped(to_plants)
            finite, diffuse = prior.finite, prior.diffuse[:, prior.diffuse.any(axis=0)]
            tested.append(Belief.at_start(part.plant.mean, Prior(finite, diffuse[:, :0]), True))
            unbiased.append(Belief.at_start(part.plant.mean, Prior(finite, diffuse), True))
            usual = np.sqrt(part.steady.diagonal().max(initial=0)) or 1.0
            self._upsets.append(_UPSET * usual * _unit_columns(to_prefilters))
        is_unknown = any(belief.diffuse for belief in unbiased)
        self.start = CompanionState(
            self.kalman.state_with(tested), self.kalman.state_with(unbiased) if is_unknown else None
        )
        self._is_upset_by_outages = any(upset.size for upset in self._upsets)

    def run(self, state: CompanionState, evidence: Evidence) -> tuple[Estimate, CompanionState]:
        if state.unbiased is None and evidence.lost is None and not state.interrupted:
            estimate, tested = self.kalman.run(state.tested, evidence)
            return estimate, CompanionState(tested)
        (values, std), alarm = np.empty((2, self.kalman.outputs, evidence.steps)), ""
        for start, stop in alike_spans(evidence.steps, evidence.lost):
            while start < stop:
                review = next_review(evidence.first + start) - evidence.first
                span = slice(start, start := min(stop, review) if state.unbiased else stop)
                piece = evidence.during(span.start, span.stop)
                (values[:, span], std[:, span], raised), state = self._run_piece(state, piece)
                alarm = alarm or raised
        return Estimate(values, std, alarm), state

    def _run_piece(self, state: CompanionState, piece: Evidence) -> tuple[Estimate, CompanionState]:
        tested, unbiased, _ = self._ready_for(state, piece)
        estimate, tested = self.kalman.run(tested, piece)
        if unbiased is not None:
            (values, std, _), unbiased = self.kalman.run(unbiased, piece)
            estimate = Estimate(values, std, estimate.alarm)
            if unbiased.beliefs is None:
                tested, unbiased = unbiased._replace(record=tested.record), None
        return estimate, CompanionState(tested, unbiased, is_lost(piece, 0))

    def _ready_for(self, state: CompanionState, piece: Evidence) -> CompanionState:
        """The state to go on from. At the end of an outage, it forgets the prefilters' states."""
        if not (state.interrupted and self._is_upset_by_outages) or is_lost(piece, 0):
            return state

        def upset(run: KalmanState) -> KalmanState:
            beliefs = list(map(Belief.widened, self.kalman.beliefs(run), self._upsets))
            return self.kalman.state_with(beliefs, run.record)

        return CompanionState(upset(state.tested), state.unbiased and upset(state.unbiased))

    def blocks(
        self, state: CompanionState, evidence: Evidence
    ) -> Iterator[tuple[KalmanState, Evidence]]:
        """The evidence in blocks that `kalman` can take whole, each with the state before it."""
        marks = evidence.lost if self._is_upset_by_outages else None
        for start, stop in alike_spans(evidence.steps, marks):
            block = evidence.during(start, stop)
            yield self._ready_for(state, block).best, block
            if stop < evidence.steps:
                state = self.run(state, block)[1]

    def saved(self, state: CompanionState) -> dict[str, Any]:
        runs = [self.kalman.saved(run) for run in state[:2] if isinstance(run, KalmanState)]
        return {"runs": runs, "interrupted": state.interrupted}

    def resumed(self, saved: dict[str, Any], steps: int) -> CompanionState:
        tested, *unbiased = (self.kalman.resumed(run, steps)[1] for run in saved["runs"])
        return CompanionState(tested, next(iter(unbiased), None), bool(saved["interrupted"]))


def companion_of(
    plants: Sequence[Plant], prefilters: Sequence[Matrices], levels: Array
) -> Companion | None:
    """None if there are no models, if they are too large, or if no Kalman filter is stable."""
    states = sum(len(plant.mean) for plant in plants) + sum(len(each.A) for each in prefilters)
    if not plants or states > MOST_STATES:
        return None
    try:
        return Companion(plants, prefilters, levels)
    except (DesignError, np.linalg.LinAlgError):  # The prefilters hide a mode that is not stable.
        return None


def _unit_columns(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix[:, lengths > 0] / lengths[lengths > 0]
