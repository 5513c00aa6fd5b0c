"""One kind of participant, in the form in which the filter follows groups of them."""

from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...linear.algebra import block_diagonal
from ...linear.increments import of_increments
from ...linear.models import Model, Plant, total_of, with_shared_scaled
from ...linear.turnover import lasting_part, lasting_scatter, stable_scatter


class Cohort(NamedTuple):
    """Each participant follows ``x = A x_before + own noise + common @ (shared noise, inputs)``.

    Their increments are exactly ``C x``, because x also holds the noise that the readings show.
    `plant` is that model without the own noise, whose covariance is `Q`. A newcomer has the
    covariance `entry`, about `mean` if the query gave one. Otherwise it is about the others, with
    some multiple of `scatter` added. `lasting` keeps the modes that are not stable.
    """

    plant: Plant
    Q: Array
    lasting: Array
    entry: Array
    scatter: Array
    mixing: Array
    expected: int
    lags: int
    increments: Plant

    def total(self, known: int, divisor: int) -> Plant:
        """The model of the `expected` participants' summed increments, if no one came or went."""
        plant = total_of(
            with_shared_scaled(self.increments, self.expected**0.5), self.expected, known
        )
        return plant._replace(
            model=plant.model._replace(L=plant.model.L / divisor), covariance=None
        )


def as_newcomer(participant: Plant, bound: float) -> Plant:
    """With the usual scatter about the others as its covariance, if its start is unknown."""
    if not participant.unknown_start:
        return participant
    factor = lasting_scatter(participant, bound)
    return participant._replace(covariance=factor @ factor.T)


def cohort_of(participant: Plant, taps: Array, mixing: Array, count: int) -> Cohort:
    """For `count` of `as_newcomer`, who reach the channel through `taps` and `mixing`."""
    reduced = of_increments(participant, taps)
    (A, B, C, D, L), shared, known = reduced.model, reduced.shared, reduced.Bu.shape[1]
    own, B, D = B.shape[1] - shared, np.hstack([B, reduced.Bu]), np.hstack([D, reduced.Du])
    held = D.any(axis=0) | (np.arange(D.shape[1]) >= own)
    added = int(held.sum())
    pushes = np.vstack([B * ~held, np.eye(len(held))[held]])
    model = Model(
        np.pad(np.hstack([A, B[:, held]]), [(0, added), (0, 0)]),
        pushes[:, own : own + shared],
        np.hstack([C, D[:, held]]),
        np.zeros((len(C), shared)),
        np.pad(L, [(0, 0), (0, added)]),
    )

    # A newcomer's first increments are not used, so the states of the taps may be anything.
    matters = np.arange(len(A)) < len(A) - (taps.size - taps.shape[1])
    covariance = np.zeros(A.shape) if reduced.covariance is None else reduced.covariance
    covariance = covariance * np.outer(matters, matters)
    mean, inputs = np.pad(reduced.mean * matters, (0, added)), pushes[:, own + shared :]
    plant = Plant(
        model, inputs, np.zeros((len(C), known)), mean, None, shared, reduced.unknown_start
    )
    noise, lasting = pushes[:, :own], lasting_part(plant)
    if plant.unknown_start:
        factor = stable_scatter(plant, noise)
        entry, scatter = factor @ factor.T, lasting @ np.pad(covariance, (0, added)) @ lasting.T
    else:
        entry = block_diagonal([covariance, noise[len(A) :] @ noise[len(A) :].T])
        scatter = np.zeros(entry.shape)
    return Cohort(
        plant, noise @ noise.T, lasting, entry, scatter, mixing, count, len(taps) - 1, reduced
    )
