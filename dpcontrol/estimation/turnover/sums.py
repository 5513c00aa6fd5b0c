"""The linear model of sums over participants who come and go, given the public flows.

For each cohort the state is the sum of the participants' states in each place: AWAY, WARMING and
CONTRIBUTING. Those who move are taken to be a random sample of their place. If f of n move, they
take f / n of its sum with them, plus an error of covariance ``f (n - f) / n`` times the place's
spread: the covariance of its members about their mean, which is followed too. OUTSIDE holds one
typical state, about which newcomers are scattered. It follows the mean of those present in the
lasting modes, and the shared and known inputs alone in the stable ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.compiler import kernels
from ...core.presence.places import CONTRIBUTING, OUTSIDE, PLACES, WARMING, sizes_after
from ...linear.algebra import block_diagonal
from ...linear.modes import prior_of
from ..coordinates import Coordinates
from ..recursion import Dynamics
from .cohorts import Cohort


class Variances(NamedTuple):
    """Multiples of what the models say. The covariances of the sums are linear in all three."""

    measurement: float = 1.0
    process: float = 1.0
    scatter: float = 1.0


class Movements(NamedTuple):
    """Each cohort's `flows` and `sizes` over some steps, and the parts of the model that they fix.

    `shared` takes the shared noise to the sums, and `empty` marks means over no one.
    """

    flows: Sequence[Array]
    sizes: list[Array]
    drive: Array
    shared: Array
    H: Array
    L: Array
    empty: Array


class Change(NamedTuple):
    """A change of coordinates: of each cohort's states, and so of the stacked `sums`."""

    cohorts: list[Array]
    sums: Array

    def of(self, spreads: Sequence[Array]) -> list[Array]:
        return [
            change @ spread.reshape(PLACES, -1, change.shape[1]) @ change.T
            for change, spread in zip(self.cohorts, spreads, strict=True)
        ]


class SumsModel:
    """The sums of `cohorts`, seen through a channel with noise of these `levels`.

    With `mean`, the wanted value is divided by the number present. The model's signals are the
    channel, the `known` inputs and a constant 1.
    """

    def __init__(self, cohorts: Sequence[Cohort], levels: Array, known: int, mean: bool) -> None:
        self.cohorts, self._noise, self._known, self._mean = cohorts, levels**2, known, mean
        models = [cohort.plant.model for cohort in cohorts]
        self._offsets = np.cumsum([0, *(PLACES * len(model.A) for model in models)]).tolist()
        self.states, self.outputs = self._offsets[-1], len(models[0].L)
        place, everyone = np.eye(PLACES), sum(cohort.expected for cohort in cohorts)

        def on(weights: Array, matrices: Sequence[Array]) -> Array:
            return np.hstack([np.kron(weights, matrix) for matrix in matrices])

        self._H = on(place[CONTRIBUTING], [each.mixing @ each.plant.model.C for each in cohorts])
        self._total = on(place[WARMING] + place[CONTRIBUTING], [model.L for model in models])
        self._typical = on(
            place[OUTSIDE], [e.plant.model.L * e.expected / everyone for e in cohorts]
        )
        self._rows = np.arange(len(levels))
        self._reading = np.eye(len(levels), len(levels) + known + 1)
        outside = [np.kron(place[:, [OUTSIDE]], np.eye(len(model.A))) for model in models]
        self.prior = prior_of([cohort.plant for cohort in cohorts]).mapped(block_diagonal(outside))
        self.initial = block_diagonal(outside) @ np.concatenate([each.typical for each in cohorts])
        self._matrices: dict[Variances, list[Array]] = {}
        self._shared = max(cohort.plant.shared for cohort in cohorts)
        kinds = [cohort.shared_process for cohort in cohorts if cohort.plant.shared]
        self._shared_process = np.any(kinds, axis=0)
        self._is_driven = bool(known) or any(cohort.plant.mean.any() for cohort in cohorts)

    @property
    def coordinates(self) -> list[Coordinates]:
        return [Coordinates.of(cohort.plant.model) for cohort in self.cohorts]

    def change_from(self, stored: Sequence[Coordinates]) -> Change:
        changes = [
            own.change_from(each) for own, each in zip(self.coordinates, stored, strict=True)
        ]
        return Change(changes, block_diagonal([np.kron(np.eye(PLACES), each) for each in changes]))

    def no_spreads(self) -> list[Array]:
        return [np.zeros((PLACES, *cohort.lasting.shape)) for cohort in self.cohorts]

    def movements(
        self, before: Sequence[Array], flows: Sequence[Array], offsets: Sequence[Array] = ()
    ) -> Movements:
        """What these `flows` do, given each cohort's numbers in each place `before` them."""
        steps, sizes = len(flows[0]), list(map(sizes_after, before, flows))
        present = sum(each[1:, WARMING] + each[1:, CONTRIBUTING] for each in sizes)
        empty, L = (np.asarray(present) == 0) & self._mean, self._total[None]
        if self._mean:
            L = self._total / np.where(empty, 1, present)[:, None, None]
            L[empty] = self._typical

        drive = np.zeros((steps if self._is_driven else 1, self.states, self._reading.shape[1]))
        shared = np.zeros((steps, self.states, self._shared))
        for index, cohort in enumerate(self.cohorts):
            rows, plant = slice(*self._offsets[index : index + 2]), cohort.plant
            if plant.shared:
                shared[:, rows] = _for_each(sizes[index][1:], plant.model.B)
            if plant.Bu.size:
                drive[:, rows, -1 - self._known : -1] = _for_each(sizes[index][1:], plant.Bu)
            if plant.mean.any():
                drive[:, rows, -1:] = _for_each(flows[index][:, OUTSIDE], plant.mean[:, None])
        return Movements(flows, sizes, drive, shared, self._measurement(sizes, offsets), L, empty)

    def _measurement(self, sizes: Sequence[Array], offsets: Sequence[Array]) -> Array:
        """H at each step, given `Evidence.offsets`.

        A late reading has drifted on, so an increment spans the time between its two readings and
        not one step. Each contributor is taken to have the mean of those times.
        """
        if not offsets:
            return self._H[None]
        H = np.repeat(self._H[None], len(offsets[0]), axis=0)
        for index, (cohort, late) in enumerate(zip(self.cohorts, offsets, strict=True)):
            size, numbers = cohort.drift.shape[1], sizes[index][1:, CONTRIBUTING, None]
            extra = np.sum(late * cohort.taps, axis=1) / np.maximum(numbers, 1)
            first = self._offsets[index] + CONTRIBUTING * size
            H[:, :, first : first + size] += cohort.mixing @ (extra[:, :, None] * cohort.drift)
        return H

    def dynamics(
        self, movements: Movements, variances: Variances, spreads: Sequence[Array], lost: bool
    ) -> Dynamics:
        """The model of these steps, with noise of these `variances`. Updates `spreads`.

        If the steps are `lost`, nothing is measured.
        """
        A, Q = np.zeros((2, len(movements.empty), self.states, self.states))
        if variances not in self._matrices:
            self._matrices[variances] = [_matrices(cohort, variances) for cohort in self.cohorts]
        for index, cohort in enumerate(self.cohorts):
            kernels("estimation.turnover").move_sums(
                movements.flows[index],
                movements.sizes[index],
                self._matrices[variances][index],
                cohort.plant.unknown_start,
                self._offsets[index],
                spreads[index],
                A,
                Q,
            )
        if self._shared:
            sizes = np.where(self._shared_process, variances.process, variances.measurement)
            Q += np.einsum("tis,tjs->tij", movements.shared * sizes, movements.shared)
        seen = slice(0 if lost else None)
        H, reading, noise = movements.H[:, seen], self._reading[None, seen], self._noise[seen]
        return Dynamics(
            A, Q, movements.drive, H, reading, movements.L, noise, True, self._rows[seen]
        )


def _for_each(numbers: Array, push: Array) -> Array:
    """What one participant's `push` does to the sums of (time, places) `numbers` of them."""
    return (numbers[:, :, None, None] * push).reshape(len(numbers), -1, push.shape[1])


def _matrices(cohort: Cohort, variances: Variances) -> Array:
    """The `matrices` of `kernels.move_sums`."""
    A, lasting = cohort.plant.model.A, cohort.lasting
    Q, entry = (np.tensordot(variances[:2], parts, 1) for parts in (cohort.Q, cohort.entry))
    entry += variances.scatter * cohort.scatter
    return np.array([A, A @ lasting, Q, lasting @ Q @ lasting.T, entry])
