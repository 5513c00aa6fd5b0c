"""What a postfilter can say of a block beyond its estimates, worked out only when it is asked."""

import contextlib
import pickle
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from .postfilter import Postfilter
from .reporting import with_variances


class Findings:
    """For a block of `evidence`, which took `postfilter` from the state `before` to `after`.

    `std` holds the standard errors of its estimates. All of this has passed the noise.
    """

    def __init__(
        self, postfilter: Postfilter, evidence: Evidence, std: Array, before: Any, after: Any
    ) -> None:
        self.postfilter: Any = postfilter
        self.evidence, self._std, self.before, self.after = evidence, std, before, after

    @property
    def channel(self) -> Array:
        """A copy, with NaN at the steps that are lost."""
        channel, lost = self.evidence.channel, self.evidence.lost
        return channel.copy() if lost is None else np.where(lost, np.nan, channel)

    @cached_property
    def innovations(self) -> Array:
        return self._own_postfilter().innovations(self.before, self.evidence)

    @cached_property
    def covariance(self) -> Array:
        if self._std.shape[:-1] == (1,):
            return np.broadcast_to(self._std, (1, 1, self.evidence.steps)) ** 2
        return self._of_several_outputs()

    def _of_several_outputs(self) -> Array:
        return self._own_postfilter().covariance(self.before, self.evidence)

    def _own_postfilter(self) -> Postfilter:
        if self.postfilter is None:
            raise ValueError(
                "this release was pickled without its model, which holds code, and this result "
                "could not be computed then; ask the original release for the reason"
            )
        return self.postfilter

    def __getstate__(self) -> dict[str, Any]:
        """A postfilter that holds the user's code may not pickle. Its results then go instead."""
        try:
            pickle.dumps(self.postfilter)
        except (pickle.PicklingError, AttributeError, TypeError):
            for name in ("innovations", "covariance"):
                with contextlib.suppress(ValueError):
                    getattr(self, name)
            return vars(self) | {"postfilter": None}
        return vars(self)


class SmoothedFindings(Findings):
    """The same, where the estimates are smoothed."""

    def _of_several_outputs(self) -> Array:
        found = self._own_postfilter().smooth(self.before, self.evidence, jointly=True)
        covariance = cast(Array, found.covariance)
        return with_variances((covariance + covariance.swapaxes(0, 1)) / 2, found.std**2)
