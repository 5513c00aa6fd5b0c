"""What the postfilters that run the Kalman recursion have in common."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, cast

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from .innovation_test import alarm_between, check
from .postfilter import Estimate, Postfilter
from .recursion import Report
from .recursion.belief import with_unknowns


class ReportingPostfilter(Postfilter):
    """All its results come from one `Report`. Its state has the `record` of the innovation test."""

    outputs: int
    adapts: ClassVar[bool] = False

    @abstractmethod
    def report(self, state: Any, evidence: Evidence, *wanted: str) -> tuple[Report, Any]:
        """The report of a block, and the state after it but for the `record`.

        `wanted` is as for `Report.blank`.
        """

    def run(self, state: Any, evidence: Evidence) -> tuple[Estimate, Any]:
        return self._tested(*self.report(state, evidence), evidence.first)

    def _tested(self, report: Report, after: Any, first: int) -> tuple[Estimate, Any]:
        """The estimate in a report from step `first` on, and its state with the new `record`."""
        layers, record, alarm = report.layers, after.record.copy(), ""
        if check(record, layers[3], layers[1:3], first):
            alarm = alarm_between(after.record, record, may_adapt=not self.adapts)
        estimate = Estimate(layers[0].copy(), np.sqrt(layers[1]), alarm)
        return estimate, after._replace(record=record)

    def innovations(self, state: Any, evidence: Evidence) -> Array:
        return cast(Array, self.report(state, evidence, "innovations")[0].innovations)

    def covariance(self, state: Any, evidence: Evidence) -> Array:
        report, _ = self.report(state, evidence, "covariance")
        covariance = cast(Array, report.covariance)
        return with_variances((covariance + covariance.swapaxes(0, 1)) / 2, report.layers[1])


def with_variances(covariance: Array, variances: Array) -> Array:
    """The (n, n, time) covariance with the same correlations, and these (n, time) variances."""
    own, unknown = np.einsum("iit->it", covariance), np.isinf(variances)
    factors = np.sqrt(np.where(unknown, 0, variances) / np.where(own > 0, own, np.inf))
    return with_unknowns(covariance * factors[:, None] * factors, unknown)


def alike_spans(steps: int, *marks: Any) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of steps in which no mark changes.

    Each mark is an array of flags whose last axis is time, or None.
    """
    given = [mark for mark in marks if mark is not None] if steps > 1 else []
    changes = (np.flatnonzero(np.diff(np.vstack(given)).any(axis=0)) + 1).tolist() if given else []
    return zip([0, *changes], [*changes, steps], strict=True)


def is_lost(evidence: Evidence, step: int) -> bool:
    return evidence.lost is not None and bool(evidence.lost[step])
