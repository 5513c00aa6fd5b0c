"""What follows the noisy channel, and the error that results.

Kinds of participant that share no channel row, postfilter state or noise have independent errors,
so each such group is analysed alone. A thousand kinds then cost a thousand small problems.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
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
from ..linear.kalman import steady_kalman
from ..linear.models import Plant, stacked, visible_part
from ..linear.modes import Prior, prior_of
from .fixed import ErrorGrowth
from .trackers import Sensors, Tracker
from .tracking import Belief


@dataclass(frozen=True, eq=False)
class ErrorGroup:
    """One independent part of the error, driven by the noise inputs of `plant`.

    `forward` maps the stacked states of the `members` to the state of `plant`, and `embed` maps an
    error in its initial state to the state of `system`. The columns of `wrong_start` are the states
    of `system` after an initial error of 1 in each wanted output.
    """

    members: Sequence[Plant]
    forward: Array
    plant: Plant
    system: Matrices
    embed: Array
    wrong_start: Array
    tracker: Tracker | None = None

    @cached_property
    def prior(self) -> Prior:
        return prior_of(self.members).mapped(self.forward)

    @property
    def starts_exactly(self) -> bool:
        """Whether the initial state is given, with no covariance."""
        return self.plant.covariance is None and not self.plant.unknown_start

    @cached_property
    def belief(self) -> Belief:
        """Where a time-varying filter starts."""
        return Belief.at_start(self.plant.mean, self.prior, self.plant.covariance is not None)


class Estimation(NamedTuple):
    """The postfilter, and all else that is public.

    `complete` is the steady system from the channel and the known inputs, started at `start`.
    `noise` takes unit white noise to the part of the error that no group holds.
    """

    postfilter: Matrices
    complete: Matrices
    start: Array
    groups: list[ErrorGroup]
    noise: Matrices | None

    @property
    def trackers(self) -> list[Tracker]:
        return [group.tracker for group in self.groups if group.tracker]

    @property
    def is_time_varying(self) -> bool:
        return bool(self.trackers) and not all(group.starts_exactly for group in self.groups)

    def early_systems(self, group: ErrorGroup) -> Iterator[Matrices]:
        """A group's error system at each step, for as long as it differs from its steady one."""
        if group.tracker and self.is_time_varying:
            yield from (error for _, error in group.tracker.early_filters(group.belief))

    def growth(self) -> ErrorGrowth:
        """The error at each step, if the steady filter runs from the first.

        Such a filter relies on lasting modes that start at their mean.
        """
        systems = [group.system for group in self.groups]
        factors = [group.embed @ group.prior.finite for group in self.groups]
        if self.noise is not None:
            systems, factors = [*systems, self.noise], [*factors, np.zeros((len(self.noise.A), 0))]
        return ErrorGrowth(systems, factors)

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
    if sum(plant.shared > 0 for plant in plants) > 1:
        sharing = {None: (np.ones(len(A), dtype=bool), list(range(len(plants))))}

    groups, corrections, starts = [], [], [np.zeros(len(A))]
    for states, indices in sharing.values():
        plant = stacked(members := [plants[index] for index in indices])
        after = Matrices(A[np.ix_(states, states)], B[states], C[:, states], D)
        estimator = series(summed([prefilters[index] for index in indices]), after)
        model, noises = plant.model, plant.model.B.shape[1]
        driven = model._replace(B=np.hstack([model.B, plant.Bu]), D=np.hstack([model.D, plant.Du]))
        (Ae, Be, Ce, De), embed = error_dynamics(driven, estimator)
        system = Matrices(Ae, Be[:, :noises], Ce, De[:, :noises])
        wrong_start = embed @ np.linalg.pinv(model.L)
        groups.append(ErrorGroup(members, np.eye(len(model.A)), plant, system, embed, wrong_start))
        if plant.mean.any() or plant.Bu.size:
            corrections.append(Matrices(Ae, Be[:, noises:], Ce, De[:, noises:]))
            starts.append(embed @ plant.mean)

    complete = summed([postfilter, parallel(corrections)]) if corrections else postfilter
    return Estimation(postfilter, complete, np.concatenate(starts), groups, noise)


def with_kalman(
    plants: Sequence[Plant],
    prefilters: Sequence[Matrices],
    levels: Array,
    predictor: bool,
    gaps: bool = False,
) -> Estimation:
    """Design the Kalman postfilter for static prefilters; with `gaps`, signals may drop out."""
    slots = [used_rows(prefilter) for prefilter in prefilters]
    used = scipy.sparse.csr_array([
        [*np.bincount(rows, minlength=len(levels)), plant.shared]
        for rows, plant in zip(slots, plants, strict=True)
    ])  # fmt: skip
    count, labels = connected_components(used @ used.T)
    signals = np.repeat(labels, [len(plant.model.C) for plant in plants])
    groups = []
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
        tracker = Tracker(
            plant,
            rows,
            len(levels),
            kalman.covariance,
            kalman.filter,
            predictor,
            sensors if gaps else None,
        )
        wrong_start, same = forward @ np.linalg.pinv(sensors.plant.model.L), np.eye(len(forward))
        groups.append(ErrorGroup(members, forward, plant, kalman.error, same, wrong_start, tracker))

    trackers = [group.tracker for group in groups if group.tracker]
    A, B, C, D = complete = parallel([each.on_channel(each.settled) for each in trackers])
    postfilter = Matrices(A, B[:, : len(levels)], C, D[:, : len(levels)])
    start = np.concatenate([group.plant.mean for group in groups])
    return Estimation(postfilter, complete, start, groups, None)
