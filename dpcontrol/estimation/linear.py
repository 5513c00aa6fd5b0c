"""The estimator of a fixed population: a Kalman filter, or a postfilter that was given."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.systems import Matrices
from ..linear.algebra import series, spectral_radius
from ..linear.models import Plant
from ..linear.modes import modes_of
from .errors import with_kalman, with_postfilter
from .from_release import smooth_release
from .given import FixedPostprocessor
from .kalman import KalmanPostprocessor
from .postfilter import Estimate, Unconverted
from .settling import steps_to_follow, steps_to_forget
from .smoothing import smooth_channel
from .watching import watcher_of

_ENDLESS = 1 - 1e-6  # An error with a slower pole outlasts any release.
_NEVER_LEARNS = (
    "this fixed filter cannot start from an unknown state: it takes a constant or a fixed pattern "
    "to be zero, and never learns it; give initial_state, or use dpc.two_stage"
)


class LinearEstimator(Unconverted):
    """For the totals `plants`, if there are models, seen through `prefilters` and noise `levels`.

    `after` is the postfilter, "kalman" or "predictor". With `gaps`, signals may drop out.
    """

    def __init__(
        self,
        plants: Sequence[Plant],
        prefilters: Sequence[Matrices],
        after: Matrices | str,
        levels: Array,
        horizon: int | None,
        gaps: bool = False,
    ) -> None:
        self._plants, self._prefilters, self._levels = plants, prefilters, levels
        if isinstance(after, str):
            self.estimation = with_kalman(plants, prefilters, levels, after == "predictor", gaps)
        else:
            self.estimation = with_postfilter(plants, prefilters, after, levels)
        self.mse = self.estimation.mse(horizon)

    @property
    def steady_system(self) -> Matrices:
        return self.estimation.postfilter

    @cached_property
    def postprocessor(self) -> KalmanPostprocessor | FixedPostprocessor:
        estimation = self.estimation
        if estimation.trackers:
            return KalmanPostprocessor.of(estimation)
        return FixedPostprocessor(
            estimation.complete,
            estimation.start,
            estimation.growth(),
            self._watcher,
            _NEVER_LEARNS * self._never_learns,
        )

    @cached_property
    def _watcher(self) -> KalmanPostprocessor | None:
        return watcher_of(self._plants, self._prefilters, self._levels) if self._plants else None

    @cached_property
    def _starts_blind(self) -> bool:
        return any(
            plant.unknown_start and modes_of(plant.model).lasting.size for plant in self._plants
        )

    @cached_property
    def _never_learns(self) -> bool:
        errors = (group.system for group in self.estimation.groups)
        return self._starts_blind and max(spectral_radius(each.A) for each in errors) > _ENDLESS

    @property
    def caveats(self) -> list[str]:
        if self.estimation.trackers or not self._plants:
            return []
        applying = {
            "this filter cannot start from an unknown state: it takes the modes that are not "
            "stable to start at zero, so give initial_state or discard the settling time": (
                self._starts_blind and not self._never_learns
            ),
            _NEVER_LEARNS: self._never_learns,
            "releases of this design are not checked against the model": self._watcher is None,
        }
        return [caveat for caveat, applies in applying.items() if applies]

    def settling_steps(self) -> float:
        if self._plants:
            return steps_to_forget(self.estimation)
        return max(steps_to_follow(series(each, self.steady_system)) for each in self._prefilters)

    def _smooth_and_go_on(self, evidence: Evidence, future: Array) -> Estimate:
        self._require_model()
        if self.estimation.trackers:
            return smooth_channel(self.estimation.groups, evidence, future)
        released = self.postprocessor.run(self.postprocessor.start(), evidence)[0].values  # type: ignore[arg-type]
        return self.smooth_values(released, np.hstack([evidence.inputs, future]))

    def smooth_values(self, released: Array, inputs: Array) -> Estimate:
        """The same from the released values alone, for each step of `inputs`."""
        self._require_model()
        return smooth_release(self.estimation, released, inputs)

    def _require_model(self) -> None:
        if not self._plants or not math.isfinite(self.mse):
            raise ValueError(
                "smoothing and forecasting need a SeriesQuery, or a StateQuery's model and a "
                "mechanism that tracks it"
            )
