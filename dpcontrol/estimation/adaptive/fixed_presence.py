"""``adapt=True`` for a fixed population: one Kalman postfilter for each size of process noise."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.evidence import Evidence
from ...core.serial import decode, encode
from ...core.systems import Matrices
from ...linear.models import Plant, with_process_scaled
from ..innovation_test import fresh_record, record_from
from ..kalman import KalmanPostfilter, KalmanState
from ..mixture import side_by_side
from ..postfilter import Smoothed
from ..recursion import Report
from .postfilter import SCALES, AdaptivePostfilter, Scores


class AdaptiveKalmanState(NamedTuple):
    filters: list[KalmanState]
    scores: Scores
    record: Array


class AdaptiveKalman(AdaptivePostfilter):
    """It takes the arguments of `KalmanPostfilter`."""

    State = AdaptiveKalmanState

    def __init__(
        self,
        plants: Sequence[Plant],
        prefilters: Sequence[Matrices],
        levels: Array,
        predictor: bool = False,
        gaps: bool = False,
    ) -> None:
        self._plants, self._arguments = plants, (prefilters, levels, predictor, gaps)
        as_given = KalmanPostfilter(plants, *self._arguments)
        super().__init__(as_given, as_given.outputs, np.zeros(1))

    @cached_property
    def _filters(self) -> list[KalmanPostfilter]:
        # From an exact start, a steady filter's surprises would not have their stated variance.
        plants = [
            plant._replace(covariance=np.zeros(plant.model.A.shape))
            if plant.covariance is None and not plant.unknown_start
            else plant
            for plant in self._plants
        ]
        return [
            KalmanPostfilter(
                [with_process_scaled(each, scale) for each in plants], *self._arguments
            )
            for scale in SCALES
        ]

    def start(self) -> AdaptiveKalmanState:
        states = [each.start() for each in self._filters]
        return AdaptiveKalmanState(states, self._no_scores(), fresh_record(self.outputs))

    def _run_filters(
        self, state: AdaptiveKalmanState, piece: Evidence, *wanted: str
    ) -> tuple[Report, AdaptiveKalmanState]:
        pairs = zip(self._filters, state.filters, strict=True)
        reports, after = zip(
            *(each.report(own, piece, *wanted) for each, own in pairs), strict=True
        )
        return side_by_side(reports), state._replace(filters=list(after))

    def _smoother(
        self, state: AdaptiveKalmanState, evidence: Evidence
    ) -> Callable[[int, int, bool], Smoothed]:
        return lambda scale, _, jointly: self._filters[scale].smooth(
            state.filters[scale], evidence, jointly
        )

    def saved(self, state: AdaptiveKalmanState) -> dict[str, Any]:
        filters = [each.saved(own) for each, own in zip(self._filters, state.filters, strict=True)]
        return {"filters": filters, "state": encode(state._replace(filters=[]))}

    def resumed(self, saved: Any, steps: int) -> tuple["AdaptiveKalman", AdaptiveKalmanState]:
        _, scores, record = decode(AdaptiveKalmanState, saved["state"])
        pairs = zip(self._filters, saved["filters"], strict=True)
        filters = [each.resumed(own, steps)[1] for each, own in pairs]
        record = record_from(record, self.outputs)
        return self, AdaptiveKalmanState(filters, self._checked(scores), record)
