"""Every stable filter that tracks a plant: one Kalman filter, plus a stable Q on its innovations.

The error and the response to the protected signal are both affine in Q, for stable and unstable
plants alike. That is what makes the design convex.
"""

import math
from typing import NamedTuple

import numpy as np

from ....core.checks import Array
from ....core.errors import DesignError
from ....core.systems import Matrices, static
from ....linear.algebra import frequency_response, narrowed, series
from ....linear.kalman import steady_kalman, whitener
from ....linear.models import Model
from ....queries import StateQuery
from .basis import FINE, Complex, FrequencyGrid, grid_for, poles_of


class Objective(NamedTuple):
    """``error + weight * sensitivity^2``, where a sensitivity below `floor` earns nothing."""

    weight: float
    floor: float

    def cost(self, error: float, sensitivity: float) -> float:
        return error + self.weight * max(sensitivity, self.floor) ** 2


class ProtectedModel(NamedTuple):
    """The total of one kind of participant. A unit change moves its y by at most `deviation`."""

    model: Model
    deviation: Array

    @classmethod
    def of(cls, query: StateQuery) -> "ProtectedModel":
        A, B, C, D, L = query.model
        spread, directions = math.sqrt(query.count), query.adjacency.deviation
        noise = spread * narrowed(np.vstack([B, D]))
        model = Model(A, noise[: len(A)], C, noise[len(A) :], L)
        return cls(model, query.bound * narrowed(directions))

    def disturbed_by(self, shaping: Matrices) -> Model:
        """The model whose protected signal also carries white noise passed through `shaping`."""
        A, B, C, D, L = self.model
        F, G, H, K = shaping
        return Model(
            np.block([[A, np.zeros((len(A), len(F)))], [np.zeros((len(F), len(A))), F]]),
            np.block([[B, np.zeros((len(A), G.shape[1]))], [np.zeros((len(F), B.shape[1])), G]]),
            np.hstack([C, self.deviation @ H]),
            np.hstack([D, self.deviation @ K]),
            np.hstack([L, np.zeros((len(L), len(F)))]),
        )


class Affine(NamedTuple):
    """A response ``offset + Q @ slope`` on a grid; each part is (angles, rows, columns)."""

    offset: Complex
    slope: Complex

    def at(self, Q: Complex) -> Complex:
        return self.offset + Q @ self.slope


class Samples(NamedTuple):
    """The responses from the noise to the error, and from a unit change to the estimate."""

    grid: FrequencyGrid
    error: Affine
    change: Affine

    def mse(self, Q: Complex) -> float:
        return float(self.grid.weights @ (np.abs(self.error.at(Q)) ** 2).sum(axis=(1, 2)))

    def sensitivity(self, Q: Complex) -> float:
        change = self.change.at(Q)
        is_vector = min(change.shape[1:]) == 1
        return float(np.linalg.norm(change, "fro" if is_vector else 2, axis=(1, 2)).max())


class Family:
    """The filters around the Kalman filter for white noise of `power` on the protected signal.

    Any power gives the same family. One near the design's own keeps Q small and simple.
    """

    def __init__(self, kind: ProtectedModel, power: float) -> None:
        _, B, C, D, _ = kind.model
        directions = kind.deviation.shape[1]
        white = math.sqrt(power / directions) * np.eye(directions)
        kalman = steady_kalman(kind.disturbed_by(static(white)))
        F, G, H, K = kalman.filter
        whiten = whitener(kalman.innovation)
        self.kind, self.poles = kind, poles_of(F)
        self.outputs, self.innovations = len(H), len(whiten)
        self.centre = static(np.zeros((len(H), len(whiten))))
        # From y to the estimate and the innovations.
        self._observer = Matrices(F, G, np.vstack([H, -whiten @ C]), np.vstack([K, whiten]))
        # The same outputs, less the truth, from the noise and a change. No plant pole remains.
        self._responses = Matrices(
            F,
            np.hstack([G @ D - B, G @ kind.deviation]),
            self._observer.C,
            self._observer.D @ np.hstack([D, kind.deviation]),
        )

    def sampled(self, poles: Complex, density: int) -> Samples:
        """The responses on a grid fit for any Q with these poles."""
        grid = grid_for(np.concatenate([self.poles, poles]), density)
        both = frequency_response(self._responses, grid.angles)
        error, change = (
            Affine(*map(np.ascontiguousarray, np.split(part, [self.outputs], axis=1)))
            for part in np.split(both, [self.kind.model.B.shape[1]], axis=2)
        )
        return Samples(grid, error, change)

    def norms(self, Q: Matrices) -> tuple[float, float]:
        """The error and sensitivity of the member with this Q; the sensitivity is not proved."""
        samples = self.sampled(poles_of(Q.A), FINE)
        response = frequency_response(Q, samples.grid.angles)
        return samples.mse(response), samples.sensitivity(response)

    def filter(self, Q: Matrices) -> Matrices:
        """The member with this Q, from y to the estimate."""
        A, B, C, D = Q
        B, D = np.hstack([np.zeros((len(A), len(D))), B]), np.hstack([np.eye(len(D)), D])
        return series(self._observer, Matrices(A, B, C, D))


def nearby_family(kind: ProtectedModel, objective: Objective) -> Family:
    """A family whose Kalman filter is already a fair design.

    The worst noise has the power `objective.weight`. It gathers in a band, so the white noise that
    has the same effect is stronger.
    """
    best = Family(kind, objective.weight)
    least = objective.cost(*best.norms(best.centre))
    for factor in 4.0 ** np.arange(1, 12):
        try:
            family = Family(kind, factor * objective.weight)
        except DesignError:
            break
        cost = objective.cost(*family.norms(family.centre))
        if not cost < 0.99 * least:
            break
        best, least = family, cost
    return best
