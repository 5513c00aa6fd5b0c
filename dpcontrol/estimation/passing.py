"""What follows a device's noise: nothing."""

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from .postfilter import Estimate, Postfilter


class PassOn(Postfilter):
    """Gives a channel with these noise `levels` as it is, with NaN at public gaps.

    A gap blanks every row, or those that read its signal if (rows, signals) `reads` says which.
    """

    def __init__(self, levels: Array, reads: Array | None = None) -> None:
        self._reads = reads
        self._std, self.mse = levels[:, None], float(np.sum(levels**2))

    def start(self) -> None:
        return None

    def run(self, state: None, evidence: Evidence) -> tuple[Estimate, None]:
        values = evidence.channel
        if evidence.gaps is not None:
            gaps = evidence.gaps
            blank = gaps.any(axis=0) if self._reads is None else self._reads @ gaps
            values = np.where(blank, np.nan, values)
        if evidence.lost is not None:
            values = np.where(evidence.lost, np.nan, values)
        return Estimate(values, self._std), None

    def covariance(self, state: None, evidence: Evidence) -> Array:
        return np.repeat(np.diag(self._std[:, 0] ** 2)[:, :, None], evidence.steps, axis=2)

    def from_version_2(self, fields: object, steps: int) -> tuple[Postfilter, None]:
        return self, None
