"""What follows the noisy channel, and the error that results.

Kinds of participant that share no channel row or postfilter state have independent errors, so each
such group is analysed alone. A thousand kinds then cost a thousand small problems, not a huge one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ..core.checks import Array
from ..core.sums.prefilters import used_rows
from ..core.systems import Matrices, reached
from ..linear.accuracy import error_dynamics
from ..linear.algebra import h2_squared, parallel, series, summed
from ..linear.kalman import has_settled, kalman_step, observer, steady_kalman
from ..linear.models import Model, Plant, stacked, visible_part


class Transient(NamedTuple):
    """A time-varying Kalman filter on some rows of the channel, and where it ends up."""

    plant: Plant
    rows: NDArray[np.intp]
    steady: Array
    predictor: bool

    def advance(self, covariance: Array) -> tuple[Matrices, Matrices, Array]:
        """This step's filter and error system, and the next prediction covariance."""
        gains, following = kalman_step(self.plant.model, covariance)
        return *observer(self.plant.model, gains, self.predictor), following

    def has_settled(self, covariance: Array) -> bool:
        return has_settled(covariance, self.steady)


class ErrorGroup(NamedTuple):
    """One independent part of the error, driven by the noise inputs of `plant`.

    `embed` maps an error in the plant's initial state to the state of `system`. The columns of
    `wrong_start` are the states of `system` after an initial error of 1 in each wanted output.
    """

    plant: Plant
    system: Matrices
    embed: Array
    wrong_start: Array
    transient: Transient | None = None

    def early_systems(self) -> Iterator[Matrices]:
        """The error system at each step, for as long as it differs from `system`."""
        covariance = self.plant.covariance
        while self.transient and covariance is not None:
            _, system, covariance = self.transient.advance(covariance)
            yield system
            if self.transient.has_settled(covariance):
                return


class Estimation(NamedTuple):
    """The postfilter, and all else that is public.

    `complete` is what runs: from the channel and the known inputs, started at `start`. Its states
    begin with those of the `transients`, in order. `noise` takes unit white noise to the part of
    the error that no group holds.
    """

    postfilter: Matrices
    complete: Matrices
    start: Array
    groups: list[ErrorGroup]
    noise: Matrices | None

    @property
    def transients(self) -> list[Transient]:
        return [group.transient for group in self.groups if group.transient]

    def mse(self, horizon: int | None) -> float:
        noise = 0.0 if self.noise is None else h2_squared(self.noise, horizon)
        return noise + sum(h2_squared(group.system) for group in self.groups)


def with_postfilter(
    plants: Sequence[Plant], prefilters: Sequence[Matrices], postfilter: Matrices, levels: Array
) -> Estimation:
    """Analyse a given postfilter, with noise of the given `levels` on the channel's rows.

    The prefilters start at rest and know no inputs. The mean error that this causes is public,
    so it is computed beside the postfilter and added to the release.
    """
    A, B, C, D = postfilter
    noise = Matrices(A, B * levels, C, D * levels)
    links = A != 0
    sharing: dict[object, tuple[NDArray[np.bool_], list[int]]] = {}
    for index in range(len(plants)):
        states = reached(links, np.any(B[:, used_rows(prefilters[index])] != 0, axis=1))
        key = states.tobytes() if states.any() else index
        sharing.setdefault(key, (states, []))[1].append(index)

    groups, corrections, starts = [], [], [np.zeros(len(A))]
    for states, indices in sharing.values():
        plant = stacked([plants[index] for index in indices])
        after = Matrices(A[np.ix_(states, states)], B[states], C[:, states], D)
        estimator = series(summed([prefilters[index] for index in indices]), after)
        model, noises = plant.model, plant.model.B.shape[1]
        driven = model._replace(B=np.hstack([model.B, plant.Bu]), D=np.hstack([model.D, plant.Du]))
        (Ae, Be, Ce, De), embed = error_dynamics(driven, estimator)
        system = Matrices(Ae, Be[:, :noises], Ce, De[:, :noises])
        groups.append(ErrorGroup(plant, system, embed, embed @ np.linalg.pinv(model.L)))
        if plant.mean.any() or plant.Bu.size:
            corrections.append(Matrices(Ae, Be[:, noises:], Ce, De[:, noises:]))
            starts.append(embed @ plant.mean)

    complete = summed([postfilter, parallel(corrections)]) if corrections else postfilter
    return Estimation(postfilter, complete, np.concatenate(starts), groups, noise)


def with_kalman(
    plants: Sequence[Plant], prefilters: Sequence[Matrices], levels: Array, predictor: bool
) -> Estimation:
    """Design the Kalman postfilter for static prefilters."""
    slots = [used_rows(prefilter) for prefilter in prefilters]
    used = scipy.sparse.csr_array(
        np.array([np.bincount(rows, minlength=len(levels)) for rows in slots])
    )
    count, labels = connected_components(used @ used.T)
    groups, filters = [], []
    for label in range(count):
        indices = np.flatnonzero(labels == label).tolist()
        mixing = np.hstack([prefilters[index].D for index in indices])
        rows = np.unique(np.concatenate([slots[index] for index in indices]))
        plant = _measured(stacked([plants[index] for index in indices]), mixing[rows], levels[rows])
        wrong_start = np.linalg.pinv(plant.model.L)
        if len(indices) > 1:
            # Differences between like kinds may be unstable, yet neither measured nor wanted.
            plant, forward = visible_part(plant)
            wrong_start = forward @ wrong_start
        kalman = steady_kalman(plant.model, predictor)
        varying = plant.covariance is not None
        transient = Transient(plant, rows, kalman.covariance, predictor) if varying else None
        groups.append(
            ErrorGroup(plant, kalman.error, np.eye(len(plant.mean)), wrong_start, transient)
        )
        filters.append(kalman_inputs(kalman.filter, plant, rows, len(levels)))

    A, B, C, D = complete = parallel(filters)
    postfilter = Matrices(A, B[:, : len(levels)], C, D[:, : len(levels)])
    start = np.concatenate([group.plant.mean for group in groups])
    return Estimation(postfilter, complete, start, groups, None)


def kalman_inputs(
    estimator: Matrices, plant: Plant, rows: NDArray[np.intp], width: int
) -> Matrices:
    """Feed a Kalman filter from `rows` of a channel of `width` rows, and the known inputs."""
    A, gain, C, direct = estimator
    B, D = np.zeros((len(A), width)), np.zeros((len(C), width))
    B[:, rows], D[:, rows] = gain, direct
    return Matrices(
        A, np.hstack([B, plant.Bu - gain @ plant.Du]), C, np.hstack([D, -direct @ plant.Du])
    )


def _measured(plant: Plant, mixing: Array, levels: Array) -> Plant:
    """The plant whose measurement is the noisy channel."""
    A, B, C, D, L = plant.model
    noise = np.hstack([B, np.zeros((len(A), len(levels)))])
    model = Model(A, noise, mixing @ C, np.hstack([mixing @ D, np.diag(levels)]), L)
    return plant._replace(model=model, Du=mixing @ plant.Du)
