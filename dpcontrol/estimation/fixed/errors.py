"""The error of a given postfilter, where the participants have models."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.sums.prefilters import used_rows
from ...core.systems import Matrices, reached
from ...linear.accuracy import error_dynamics
from ...linear.algebra import parallel, series, summed
from ...linear.models import Plant, stacked
from ..error_groups import ErrorGroup


class Analysis(NamedTuple):
    """The `groups` of the error, and the `system` that removes its mean, started at `initial`.

    The prefilters start at rest and know no inputs. The mean error that this causes is public, so
    `system` computes it beside the postfilter, from the channel and the known inputs.
    """

    groups: list[ErrorGroup]
    system: Matrices
    initial: Array


def analyse(
    plants: Sequence[Plant], prefilters: Sequence[Matrices], postfilter: Matrices
) -> Analysis:
    A, B, C, D = postfilter
    groups, corrections, starts = [], [], [np.zeros(len(A))]
    for states, indices in _grouped(plants, prefilters, postfilter):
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
    return Analysis(groups, complete, np.concatenate(starts))


def _grouped(
    plants: Sequence[Plant], prefilters: Sequence[Matrices], postfilter: Matrices
) -> Iterator[tuple[NDArray[np.bool_], list[int]]]:
    """The postfilter's states that each group of plants reaches, and the plants' indices."""
    if sum(plant.shared > 0 for plant in plants) > 1:
        return iter([(np.ones(len(postfilter.A), dtype=bool), list(range(len(plants))))])
    links = postfilter.A != 0
    sharing: dict[object, tuple[NDArray[np.bool_], list[int]]] = {}
    for index in range(len(plants)):
        states = reached(links, np.any(postfilter.B[:, used_rows(prefilters[index])] != 0, axis=1))
        key = states.tobytes() if states.any() else index
        sharing.setdefault(key, (states, []))[1].append(index)
    return iter(sharing.values())
