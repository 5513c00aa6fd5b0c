"""What follows a device's noise: nothing."""

from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from .postfilter import Estimate


class PassOn:
    """Gives the channel as it is, with NaN at the steps that are publicly gaps."""

    def __init__(self, levels: Array) -> None:
        self._std = levels[:, None]

    def start(self) -> None:
        return None

    def run(self, state: None, evidence: Evidence) -> tuple[Estimate, None]:
        values = evidence.channel
        if evidence.gaps is not None:
            values = np.where(evidence.gaps.any(axis=0), np.nan, values)
        return Estimate(values, self._std), None

    def saved(self, state: None) -> dict[str, Any]:
        return {}

    def resumed(self, fields: dict[str, Any], steps: int) -> tuple["PassOn", None]:
        return self, None

    from_version_2 = resumed
