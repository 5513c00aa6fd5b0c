"""The independent Kalman filters that a postfilter adds up, each on its own rows of the channel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ...core.checks import Array
from ...core.sums.prefilters import used_rows
from ...core.systems import Matrices
from ...linear.kalman import Gains, has_settled, kalman_step, observer, steady_kalman
from ...linear.models import Plant, projected, stacked, visible_part, with_measurement_noise
from ..error_groups import ErrorGroup
from ..recursion import Belief, Dynamics, dynamics_of, next_review, run_recursion
from ..settling import THRESHOLD, steps_above, steps_to_forget

_MOST_VARYING_STEPS = 10**5  # For which a wrong start is followed.
_PATTERNS = 16  # Of gaps, whose dynamics are kept.


class Sensors(NamedTuple):
    """How the signals of `plant` reach the channel. They are these `columns` of all queries'."""

    plant: Plant
    mixing: Array
    levels: Array
    columns: NDArray[np.intp]

    def measured(self, weights: Array | None = None) -> Plant:
        """The plant whose measurement is the channel, given all queries' signals' weights."""
        mixing = self.mixing if weights is None else self.mixing * weights[self.columns]
        model = self.plant.model._replace(
            C=mixing @ self.plant.model.C, D=mixing @ self.plant.model.D
        )
        mixed = self.plant._replace(model=model, Du=mixing @ self.plant.Du)
        return with_measurement_noise(mixed, self.levels)


@dataclass(frozen=True, eq=False)
class Subfilter(ErrorGroup):
    """The Kalman filter of one group, whose measurements are `rows` of a channel of `width` rows.

    Its members are the plants at these `indices`. It settles at the prediction covariance `steady`,
    and is then the system `settled`. Its `sensors` see the members' stacked states.
    """

    indices: Sequence[int]
    rows: NDArray[np.intp]
    width: int
    steady: Array
    settled: Matrices
    predictor: bool
    sensors: Sensors

    @cached_property
    def first_belief(self) -> Belief:
        return Belief.at_start(self.plant.mean, self.prior, self.plant.covariance is not None)

    @cached_property
    def dynamics(self) -> Dynamics:
        return dynamics_of(self.plant, self.rows, self.width)

    @cached_property
    def unmeasured(self) -> Dynamics:
        """The dynamics at a step that is lost."""
        return dynamics_of(self.plant, self.rows[:0], self.width)

    def plant_with(self, weights: Array | None) -> Plant | None:
        """`plant` at a step at which all queries' signals have these weights.

        None if the channel then shows a mode that was dropped, as when only one of two like kinds
        lacks a signal.
        """
        if weights is None or (weights[self.sensors.columns] == 1).all():
            return self.plant
        whole, forward = self.sensors.measured(weights), self.forward
        if forward.shape[0] == forward.shape[1]:
            return whole
        plant, C = projected(whole, forward, np.linalg.pinv(forward)), whole.model.C
        hidden = np.abs(plant.model.C @ forward - C) <= 1e-9 * np.abs(C).max(axis=1, keepdims=True)
        return plant if hidden.all() else None

    def dynamics_with(self, weights: Array | None, lost: bool) -> Dynamics:
        """The dynamics at a step at which all queries' signals have these weights."""
        if lost or weights is None:
            return self.unmeasured if lost else self.dynamics
        if (key := weights.tobytes()) not in (known := self._dynamics_by_weights):
            plant = self.plant_with(weights) if weights.any() else None
            if plant is None or plant is self.plant:
                return self.unmeasured if plant is None else self.dynamics
            dynamics = dynamics_of(plant, self.rows, self.width)
            return known.setdefault(key, dynamics) if len(known) < _PATTERNS else dynamics
        return known[key]

    @cached_property
    def _dynamics_by_weights(self) -> dict[bytes, Dynamics]:
        return {}

    def has_settled(self, belief: Belief) -> bool:
        return not len(belief.X) and has_settled(belief.P, self.steady)

    def on_channel(self, estimator: Matrices) -> Matrices:
        """Feed a filter of the plant's measurements from the whole channel and the known inputs."""
        A, gain, C, direct = estimator
        B, D = np.zeros((len(A), self.width)), np.zeros((len(C), self.width))
        B[:, self.rows], D[:, self.rows] = gain, direct
        Bu, Du = self.plant.Bu, self.plant.Du
        return Matrices(A, np.hstack([B, Bu - gain @ Du]), C, np.hstack([D, -direct @ Du]))

    def settled_with_corrections(self) -> tuple[Matrices, Array]:
        """`settled`, with further outputs: what each step's measurements change in the estimates.

        Also returns the variances of the estimates' errors, and those of the changes.
        """
        model, (A, B, C, D) = self.plant.model, self.settled
        gains, _ = kalman_step(model, self.steady)
        effect = model.L @ gains.correction
        corrected = np.sum(effect @ gains.innovation * effect, axis=1)
        missed = model.L - D @ model.C
        error = np.sum(missed @ self.steady * missed, axis=1) + np.sum((D @ model.D) ** 2, axis=1)
        both = Matrices(A, B, np.vstack([C, -effect @ model.C]), np.vstack([D, effect]))
        return self.on_channel(both), np.maximum([error, corrected], 0)

    def early_filters(self) -> Iterator[tuple[Matrices, Matrices]]:
        """The filter and its error system at each step from the first, until they have settled."""
        dynamics, belief, step = self.dynamics, self.first_belief, 0
        H, turn = dynamics.H[0], dynamics.reading[0][:, self.rows]
        while True:
            belief, history = run_recursion(dynamics, belief, self._silence(1))
            correction = np.zeros((len(belief.mean), len(self.rows)))
            for row, gain in enumerate(history.gains[0]):
                correction += np.outer(gain, turn[row] - H[row] @ correction)
            ahead = dynamics.A[0] @ correction + dynamics.drive[0][:, self.rows]
            yield observer(self.plant.model, Gains(ahead, correction, turn), self.predictor)
            step += 1
            if step == next_review(step - 1) and self.has_settled(belief := belief.merged()):
                return

    def steps_to_forget_start(self) -> float:
        """Steps until the time-varying filter has lost an initial error in the wanted outputs.

        The filter starts at each such error, and is shown nothing but zeros.
        """
        belief, last, step = self.first_belief._replace(mean=self.wrong_start.T), 0, 0
        while step < _MOST_VARYING_STEPS:
            silence = self._silence(next_review(step) - step)
            belief, history = run_recursion(
                self.dynamics, belief, silence, predictor=self.predictor
            )
            sizes = np.abs(history.estimates).max(axis=(1, 2))
            last = step + above if (above := int(steps_above(sizes, THRESHOLD))) else last
            step, belief = step + len(sizes), belief.merged()
            if self.has_settled(belief):
                break
            # A filter that learns a constant never settles, and never brings a faded error back.
            if sizes.max() < THRESHOLD / 2 and not belief.diffuse and step > 2 * len(belief.P):
                return last
        later = steps_to_forget(self.system, belief.mean.T)
        return step + later if later else last

    def _silence(self, steps: int) -> Array:
        return np.zeros((self.dynamics.reading.shape[2], steps))


def subfilters_of(
    plants: Sequence[Plant],
    prefilters: Sequence[Matrices],
    levels: Array,
    predictor: bool,
    gaps: bool,
) -> list[Subfilter]:
    """One for each group of plants that shares no row and no noise with the others."""
    slots = [used_rows(prefilter) for prefilter in prefilters]
    used = scipy.sparse.csr_array([
        [*np.bincount(rows, minlength=len(levels)), plant.shared]
        for rows, plant in zip(slots, plants, strict=True)
    ])  # fmt: skip
    count, labels = connected_components(used @ used.T)
    signals = np.repeat(labels, [len(plant.model.C) for plant in plants])
    subfilters = []
    for label in range(count):
        indices = np.flatnonzero(labels == label).tolist()
        members = [plants[index] for index in indices]
        mixing = np.hstack([prefilters[index].D for index in indices])
        rows = np.unique(np.concatenate([slots[index] for index in indices]))
        sensors = Sensors(
            stacked(members), mixing[rows], levels[rows], np.flatnonzero(signals == label)
        )
        plant = sensors.measured()
        forward = np.eye(len(plant.mean))
        if len(indices) > 1 and not gaps:
            # Differences between like kinds may be unstable, yet neither measured nor wanted.
            plant, forward = visible_part(plant)
        kalman = steady_kalman(plant.model, predictor)
        subfilter = Subfilter(
            members=members,
            forward=forward,
            plant=plant,
            system=kalman.error,
            embed=np.eye(len(forward)),
            wrong_start=forward @ np.linalg.pinv(sensors.plant.model.L),
            indices=indices,
            rows=rows,
            width=len(levels),
            steady=kalman.covariance,
            settled=kalman.filter,
            predictor=predictor,
            sensors=sensors,
        )
        subfilters.append(subfilter)
    return subfilters
