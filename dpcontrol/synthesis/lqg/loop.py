"""Closing the loop: a mechanism whose release is also its own known input."""

from typing import Any

import numpy as np

from ...core.evidence import Evidence
from ...core.systems import Matrices
from ...estimation.postfilter import Estimate, Postfilter


def fed_back(estimator: Matrices) -> Matrices:
    """Connect the outputs to the last inputs, which have no direct effect on them."""
    A, B, C, D = estimator
    width = B.shape[1] - len(C)
    own = B[:, width:]
    return Matrices(A + own @ C, B[:, :width] + own @ D[:, :width], C, D[:, :width])


class FedBack(Postfilter):
    """`fed_back` as it runs, where the `estimator` of `controls` inputs may vary with time."""

    def __init__(self, estimator: Postfilter, controls: int) -> None:
        self._estimator, self._controls = estimator, controls

    def start(self) -> Any:
        return self._estimator.start()

    def run(self, state: Any, evidence: Evidence) -> tuple[Estimate, Any]:
        (controls, std), alarm = np.zeros((2, self._controls, evidence.channel.shape[1])), ""
        for step in range(controls.shape[1]):
            span, gaps = np.s_[:, step : step + 1], evidence.gaps
            now = Evidence(
                evidence.channel[span],
                controls[span],
                evidence.first + step,
                None if gaps is None else gaps[span],
            )
            # This step's control comes from the estimate, and only then moves the next one.
            controls[span] = self._estimator.run(state, now)[0].values
            (_, std[span], raised), state = self._estimator.run(state, now)
            alarm = alarm or raised
        return Estimate(controls, std, alarm), state

    def saved(self, state: Any) -> dict[str, Any]:
        return self._estimator.saved(state)

    def resumed(self, fields: dict[str, Any], steps: int) -> tuple["FedBack", Any]:
        estimator, state = self._estimator.resumed(fields, steps)
        return FedBack(estimator, self._controls), state

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple["FedBack", Any]:
        estimator, state = self._estimator.from_version_2(fields, steps)
        return FedBack(estimator, self._controls), state
