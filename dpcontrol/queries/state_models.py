"""The models of a `StateQuery`, in the forms that designers and postfilters need."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.checks import Array, frozen
from ..core.systems import Matrices
from ..linear.covariances import on_unit_noise
from ..linear.increments import cancelling_taps, of_increments
from ..linear.kalman import hidden_unstable_mode
from ..linear.models import Model, Plant, visible_part, with_shared_scaled
from .operating_point import Offsets


def participant_of(
    sys: Matrices,
    L: Array,
    known: Sequence[int],
    shared: Sequence[int],
    QN: Array | None,
    RN: Array | None,
) -> Plant:
    """One participant, driven by the `known` inputs and unit white noise, from an unknown start."""
    A, B, C, D = sys
    unknown = [index for index in range(B.shape[1]) if index not in known]
    noise = [index for index in unknown if index not in shared] + list(shared)
    if QN is not None:
        order = list(map(unknown.index, noise))
        QN = QN[np.ix_(order, order)]
    noise_B, noise_D = map(frozen, on_unit_noise(B[:, noise], D[:, noise], QN, RN, len(shared)))
    Bu, Du = frozen(B[:, list(known)]), frozen(D[:, list(known)])
    model = Model(A, noise_B, C, noise_D, L)
    return Plant(model, Bu, Du, frozen(np.zeros(len(A))), None, len(shared), unknown_start=True)


class TrackedModel:
    """The part of a `participant` that a filter has to track. There are `count` of them.

    Attributes
    ----------
    deviations, absolute : Plant
        That part as given, and with the `offsets` of any operating point.
    hidden_mode : complex or None
        A mode that is needed, but is not stable and never shows in the measurements.
    taps : (lags + 1, signals)
        The FIR filter that each signal passes first. It forms increments if presence `varies`.
    """

    def __init__(
        self, participant: Plant, offsets: Offsets | None, count: int, varies: bool
    ) -> None:
        self.deviations, self._count, model = participant, count, participant.model
        self.absolute = participant if offsets is None else offsets.added_to(participant)
        self.hidden_mode = hidden_unstable_mode(model)
        if self.hidden_mode is not None and (model.L.any() or model.C.any()):
            self.deviations, _ = visible_part(participant)  # A mode that L needs stays.
            self.absolute = self.deviations if offsets is None else visible_part(self.absolute)[0]
            self.hidden_mode = hidden_unstable_mode(self.deviations.model)
        self.taps = np.ones((1, len(model.C)))
        if varies:
            self.taps = frozen(cancelling_taps(self.deviations.model))

    def share(self, plant: Plant, divisor: int) -> Plant:
        """For either form of the `plant`: one participant's share in the total over `divisor`."""
        plant = with_shared_scaled(of_increments(plant, self.taps), math.sqrt(self._count))
        return plant._replace(model=plant.model._replace(L=plant.model.L / divisor))
