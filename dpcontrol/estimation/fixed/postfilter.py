"""A postfilter that is a fixed linear system.

Such a system cannot pass an outage. It pauses, and its output is off until it has forgotten the
break. Meanwhile its companion's estimates are published. If it has none, a lost step repeats the
last value, and the standard error is ``inf`` until the break is forgotten.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.evidence import Evidence
from ...core.serial import decode, encode
from ...core.systems import Matrices, connected
from ...linear.algebra import STABLE_RADIUS, h2_squared, series, spectral_radius
from ...linear.models import Plant
from ...linear.modes import modes_of
from ..coordinates import Coordinates, state_of_version_2
from ..error_groups import growth_of
from ..from_values import smooth_values
from ..growth import ErrorGrowth, Growth
from ..postfilter import Estimate, Postfilter, Smoothed
from ..recursion.belief import with_unknowns
from ..reporting import alike_spans, is_lost
from ..settling import steps_to_follow, steps_to_forget
from ..sparse import SparseSystem
from .companion import MOST_STATES, Companion, CompanionState, companion_of
from .errors import analyse

_ENDLESS = 1 - 1e-6  # An error with a slower pole outlasts any release.
_FADED = 1e-10  # Of the upset that an outage causes, which may be as large as a sum of positions.
_NEVER_LEARNS = (
    "this fixed filter cannot start from an unknown state: it takes a constant or a fixed pattern "
    "to be zero, and never learns it; give initial_state, or use dpc.two_stage"
)


class FixedState(NamedTuple):
    """The state `x` of the system, the `growth` of its error, and its `last` output.

    Before the step `recovered`, its output still shows an outage.
    """

    x: Array
    growth: Growth
    companion: CompanionState | None
    last: Array
    recovered: float = 0.0


class SavedFixed(NamedTuple):
    """A `FixedState` without the companion. The growth is replayed for the steps that it `ran`."""

    x: Array
    ran: int
    last: Array
    recovered: float


class FixedPostfilter(Postfilter):
    """Runs `postfilter` on a channel with noise of these `levels`, made by these `prefilters`.

    `plants` are the models of the queries' totals, if they have any. With a `horizon`, the error is
    predicted for its last step. With `bridges_start`, an unknown start of modes that are not stable
    is passed as an outage is, with the companion's estimates.

    Attributes
    ----------
    system : Matrices
        What runs, from the channel and the known inputs. It starts at `initial`.
    """

    State = FixedState

    def __init__(
        self,
        plants: Sequence[Plant],
        prefilters: Sequence[Matrices],
        postfilter: Matrices,
        levels: Array,
        horizon: int | None = None,
        bridges_start: bool = False,
    ) -> None:
        self._bridges_start = bridges_start
        self._plants, self._prefilters, self._levels = plants, prefilters, levels
        A, B, C, D = self._postfilter = postfilter
        self._noise = Matrices(A, B * levels, C, D * levels)
        self._groups, self.system, self.initial = analyse(plants, prefilters, postfilter)
        errors = sum(h2_squared(group.system) for group in self._groups)
        self.mse = h2_squared(self._noise, horizon) + errors

    @property
    def steady_system(self) -> Matrices:
        return self._postfilter

    def systems(self) -> Iterator[Matrices]:
        """The system that runs at each step."""
        return itertools.repeat(self.system)

    @property
    def caveats(self) -> list[str]:
        applying = {
            "this filter cannot start from an unknown state: it takes the modes that are not "
            "stable to start at zero, so give initial_state or discard the settling time": (
                self._guesses_start and not self._never_learns
            ),
            _NEVER_LEARNS: self._never_learns,
            "releases of this design are not checked against the model": (
                self._plants and self._companion is None
            ),
        }
        return [caveat for caveat, applies in applying.items() if applies]

    @cached_property
    def _guesses_start(self) -> bool:
        if self._bridges_start and self._companion:
            return False
        return any(
            plant.unknown_start and modes_of(plant.model).lasting.size for plant in self._plants
        )

    @cached_property
    def _never_learns(self) -> bool:
        errors = (group.system for group in self._groups)
        return self._guesses_start and max(spectral_radius(each.A) for each in errors) > _ENDLESS

    def settling_steps(self) -> float:
        if self._plants:
            return max(steps_to_forget(each.system, each.wrong_start) for each in self._groups)
        return max(steps_to_follow(series(each, self._postfilter)) for each in self._prefilters)

    @cached_property
    def _recovery(self) -> float:
        """The steps after an outage until the output no longer shows it."""
        if not self._plants:
            return max(self.settling_steps(), steps_to_follow(self._postfilter))
        before = max(_steps_to_fade(connected(each).A) for each in self._prefilters)
        return before + _steps_to_fade(self.system.A)

    @cached_property
    def _companion(self) -> Companion | None:
        return companion_of(self._plants, self._prefilters, self._levels)

    @cached_property
    def _growth(self) -> ErrorGrowth:
        return growth_of(self._groups, self._noise)

    @cached_property
    def _sparse(self) -> SparseSystem:
        return SparseSystem(self.system)

    def start(self) -> FixedState:
        companion = self._companion.start if self._companion else None
        state = FixedState(
            self.initial, self._growth.start(), companion, self._output(self.initial)
        )
        if self._bridges_start and companion and companion.unbiased:
            return state._replace(
                companion=CompanionState(companion.unbiased), recovered=self._recovery
            )
        return state

    def _output(self, x: Array) -> Array:
        return self.system.C @ x[:, None]

    def run(self, state: FixedState, evidence: Evidence) -> tuple[Estimate, FixedState]:
        other, companion = None, None
        if self._companion and state.companion:
            other, companion = self._companion.run(state.companion, evidence)
        alarm = other.alarm if other else ""
        if not evidence.first and self._never_learns:
            alarm = _NEVER_LEARNS
        if evidence.lost is None and evidence.first >= state.recovered:
            values, x = self._sparse.run(state.x, evidence.signals)
            std, growth = self._growth.run(state.growth, evidence.steps)
            return Estimate(values, std, alarm), FixedState(
                x, growth, companion, values[:, -1:].copy()
            )

        (values, std), (x, growth, _, last, _) = (
            np.empty((2, len(state.last), evidence.steps)),
            state,
        )
        for start, stop in alike_spans(evidence.steps, evidence.lost):
            if is_lost(evidence, start):
                values[:, start:stop] = last
                continue
            values[:, start:stop], x = self._sparse.run(x, evidence.during(start, stop).signals)
            std[:, start:stop], growth = self._growth.run(growth, stop - start)
            last = values[:, stop - 1 : stop].copy()
        upset, recovered = self._upset(state, evidence)
        std[:, upset] = np.inf
        if other:
            values, std = np.where(upset, other.values, values), np.where(upset, other.std, std)
        return Estimate(values, std, alarm), FixedState(x, growth, companion, last, recovered)

    def _upset(self, state: FixedState, evidence: Evidence) -> tuple[Array, float]:
        """The steps at which the system's output shows an outage, and when that will end."""
        steps = evidence.first + np.arange(evidence.steps)
        ends = np.full(evidence.steps, state.recovered)
        if evidence.lost is not None and evidence.lost.any():
            ends[evidence.lost] = steps[evidence.lost] + 1 + self._recovery
            ends = np.maximum.accumulate(ends)
        return steps < ends, float(ends[-1])

    def covariance(self, state: FixedState, evidence: Evidence) -> Array:
        outputs, (upset, _) = len(state.last), self._upset(state, evidence)
        measured = np.ones(evidence.steps, bool) if evidence.lost is None else ~evidence.lost
        found = np.zeros((outputs, outputs, evidence.steps))
        found[..., measured] = self._growth.covariance(state.growth, int(measured.sum()))
        if not upset.any():
            return found
        if self._companion and state.companion:
            other = self._by_companion(state, evidence, self._companion.kalman.covariance)
            return np.where(upset, other, found)
        return with_unknowns(found, np.tile(upset, (outputs, 1)))

    def innovations(self, state: FixedState, evidence: Evidence) -> Array:
        if not self._plants:
            return super().innovations(state, evidence)
        kalman = self._require_companion(state, "computing innovations")[0].kalman
        return self._by_companion(state, evidence, kalman.innovations)

    def forecast(self, state: FixedState, future: Evidence) -> Estimate:
        self._require_model()
        companion, own = self._require_companion(state, "forecasting from a stream")
        return companion.run(own, future)[0]

    def smooth(self, state: FixedState, evidence: Evidence, jointly: bool = False) -> Smoothed:
        self._require_model()
        if self.has_only_values(state, evidence):
            return self.smooth_values(self.run(state, evidence)[0].values, evidence.inputs, jointly)
        companion, own = self._require_companion(state, "smoothing a later block or an outage")
        blocks = [
            companion.kalman.smooth(*each, jointly) for each in companion.blocks(own, evidence)
        ]
        parts = list(zip(*blocks, strict=True))[: 3 if jointly else 2]
        return Smoothed(*(np.concatenate(each, axis=-1) for each in parts))

    def has_only_values(self, state: FixedState, evidence: Evidence) -> bool:
        """Whether no companion runs, but the block's values will do in its place."""
        is_whole = not evidence.first and (evidence.lost is None or not evidence.lost.any())
        return is_whole and state.companion is None

    def forecast_from_values(self, evidence: Evidence, future: Evidence) -> Estimate:
        released = self.run(self.start(), evidence)[0].values
        values, std, _ = self.smooth_values(released, np.hstack([evidence.inputs, future.inputs]))
        return Estimate(values[:, evidence.steps :], std[:, evidence.steps :])

    def smooth_values(self, released: Array, inputs: Array, jointly: bool = False) -> Smoothed:
        """Smooth a release from its first step, given only its values. `inputs` may go further."""
        self._require_model()
        return smooth_values(self._groups, released, inputs, others=[self._noise], jointly=jointly)

    def _by_companion(
        self, state: FixedState, evidence: Evidence, find: Callable[..., Any]
    ) -> Array:
        """Join what one of the companion's Kalman methods finds for each of its blocks."""
        companion, own = self._require_companion(state, "this")
        return np.concatenate([find(*block) for block in companion.blocks(own, evidence)], axis=-1)

    def _require_model(self) -> None:
        if not self._plants or not math.isfinite(self.mse):
            raise ValueError(
                "smoothing and forecasting need a SeriesQuery, or a StateQuery's model and a "
                "mechanism that tracks it"
            )

    def _require_companion(self, state: FixedState, what: str) -> tuple[Companion, CompanionState]:
        if self._companion is None or state.companion is None:
            raise ValueError(
                f"{what} needs a Kalman filter beside this fixed postfilter, and none runs: the "
                f"model and the prefilters have over {MOST_STATES} states or hide a mode that is "
                "not stable, or the stream began without one; use dpc.two_stage"
            )
        return self._companion, state.companion

    def saved(self, state: FixedState) -> dict[str, Any]:
        companion = self._companion and state.companion and self._companion.saved(state.companion)
        return {
            "state": encode(SavedFixed(state.x, state.growth.steps, state.last, state.recovered)),
            "coordinates": self._saved_coordinates,
            "companion": companion,
        }

    @cached_property
    def _saved_coordinates(self) -> Any:
        """None if the system is the design's own, which is the same on every machine."""
        is_given = self.system is self._postfilter
        return None if is_given else encode(Coordinates(self.system.A, self.system.C))

    def resumed(self, saved: Any, steps: int) -> tuple["FixedPostfilter", FixedState]:
        (x, ran, last, recovered), companion = decode(SavedFixed, saved["state"]), None
        if saved["coordinates"] is not None:
            stored = decode(Coordinates, saved["coordinates"])
            x = Coordinates(self.system.A, self.system.C).change_from(stored) @ x
        if self._companion and saved["companion"]:
            companion = self._companion.resumed(saved["companion"], steps)
        x, last = x.reshape(self.initial.shape), last.reshape(len(self.system.C), 1)
        return self, FixedState(x, self._growth.start(ran), companion, last, recovered)

    def from_version_2(
        self, fields: dict[str, Any], steps: int
    ) -> tuple["FixedPostfilter", FixedState]:
        x, companion = state_of_version_2(fields, self.system), None
        if self._companion and fields.get("watcher"):
            _, tested = self._companion.kalman.from_version_2(fields["watcher"], steps)
            companion = CompanionState(tested)
        return self, FixedState(x, self._growth.start(steps), companion, self._output(x))


def _steps_to_fade(A: Array) -> float:
    radius = spectral_radius(A)
    if radius >= STABLE_RADIUS:
        return math.inf
    return len(A) + (math.ceil(math.log(_FADED, radius)) if radius else 0)
