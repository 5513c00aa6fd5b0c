"""One kind of participant, in the form in which the filter follows groups of them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...linear.increments import increment_states, of_increments
from ...linear.models import Model, Plant, process_noise, total_of, with_shared_scaled
from ...linear.timing import drift_is_unknown, drift_of
from ...linear.turnover import lasting_part, lasting_scatter, stable_scatter


class Cohort(NamedTuple):
    """Each participant follows ``x = A x_before + own noise + B (shared noise) + Bu (inputs)``.

    Their increments are exactly ``C x``, because x also holds the noise that the readings show.

    Attributes
    ----------
    plant : Plant
        That model, without the own noise.
    typical : array
        If the start is unknown: the mean of a participant's state just before the first step.
    Q : (2, states, states)
        The covariance of the own noise, in two parts: the measurement noise and the process noise.
    shared_process : array of bool
        Which of the shared noises are process noise.
    lasting : array
        Keeps the modes of x that are not stable, and drops the others.
    entry, scatter : array
        A newcomer has the covariance `entry` about the plant's mean, if the query gave one.
        Otherwise it is about the others' mean, with some multiple of `scatter` added. `entry` has
        two parts, as Q has.
    mixing : array
        From the increments to the channel.
    expected : int
        How many are usually present.
    lags : int
        How many earlier readings an increment needs.
    increments : Plant
        The model of one participant's increments in the usual form, with noise in the measurement.
    taps, drift : array
        The filter that forms the increments, and the matrix from x to each signal's move in a step.
    """

    plant: Plant
    typical: Array
    Q: Array
    shared_process: NDArray[np.bool_]
    lasting: Array
    entry: Array
    scatter: Array
    mixing: Array
    expected: int
    lags: int
    increments: Plant
    taps: Array
    drift: Array

    def total(self, known: int, divisor: int) -> Plant:
        """The model of the `expected` participants' summed increments, if no one came or went."""
        plant = total_of(
            with_shared_scaled(self.increments, self.expected**0.5), self.expected, known
        )
        return plant._replace(
            model=plant.model._replace(L=plant.model.L / divisor), covariance=None
        )


def as_newcomer(participant: Plant, bound: float) -> Plant:
    """The same model. If its start is unknown, its covariance is how newcomers usually differ."""
    if not participant.unknown_start:
        return participant
    factor = lasting_scatter(participant, bound)
    return participant._replace(covariance=factor @ factor.T)


def cohort_of(
    participant: Plant, taps: Array, mixing: Array, count: int, steady_inputs: Array | float = 0.0
) -> Cohort:
    """About `count` participants, whose readings pass the FIR filter `taps` and then `mixing`.

    `participant` is the model of one, from `as_newcomer`. If its start is unknown, it has been
    running for long with the known inputs at `steady_inputs`, which hold it at its mean.
    """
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
    typical = np.zeros(len(mean))
    if reduced.unknown_start:  # Newcomers then follow the typical state, and not a fixed mean.
        typical, mean = mean + (inputs * steady_inputs).sum(axis=1), typical
    plant = Plant(
        model, inputs, np.zeros((len(C), known)), mean, None, shared, reduced.unknown_start
    )
    process, lasting = process_noise(participant), lasting_part(plant)
    noises = np.array([pushes[:, :own] * kind for kind in (~process[:own], process[:own])])
    Q, given = noises @ noises.swapaxes(1, 2), np.pad(covariance, (0, added))
    if plant.unknown_start:
        factors = [stable_scatter(plant, noise) for noise in noises]
        entry, scatter = np.array([each @ each.T for each in factors]), lasting @ given @ lasting.T
    else:
        entry, scatter = np.zeros(Q.shape), np.zeros(given.shape)
        entry[0], entry[:, len(A) :, len(A) :] = given, Q[:, len(A) :, len(A) :]
    lags = len(taps) - 1
    of_state, of_inputs = drift_of(participant)
    drift = np.zeros(model.C.shape)
    drift[:, : len(A)] = (
        of_state @ increment_states(participant.model, taps)[1][: of_state.shape[1]]
    )
    drift[:, len(model.A) - known :] = of_inputs
    drift[drift_is_unknown(participant)] = 0
    sizes = count, lags, reduced, taps, drift
    return Cohort(plant, typical, Q, process[own:], lasting, entry, scatter, mixing, *sizes)
