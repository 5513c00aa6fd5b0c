"""One Kalman filter on some rows of the noisy channel: its start, its steps and where it ends."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array, finite_array, flag
from ..core.systems import Matrices
from ..linear.kalman import Gains, has_settled, kalman_step, observer
from ..linear.models import Model, Plant, with_measurement_noise
from .tracking import Belief, Dynamics, track
from .tracking.belief import next_review


class Sensors(NamedTuple):
    """How the signals at `columns` of all queries' reach the channel, for when some drop out."""

    plant: Plant
    mixing: Array
    levels: Array
    columns: NDArray[np.intp]

    def measured(self, gaps: NDArray[np.bool_] | None = None) -> Plant:
        """The plant whose measurement is the channel. A signal with a gap adds nothing to it."""
        mixing = self.mixing if gaps is None else self.mixing * ~gaps[self.columns]
        model = self.plant.model._replace(
            C=mixing @ self.plant.model.C, D=mixing @ self.plant.model.D
        )
        mixed = self.plant._replace(model=model, Du=mixing @ self.plant.Du)
        return with_measurement_noise(mixed, self.levels)


@dataclass(frozen=True, eq=False)
class Tracker:
    """A filter for `plant`, whose measurements are `rows` of a channel of `width` rows.

    It settles at the prediction covariance `steady`, and is then the system `settled`.
    """

    plant: Plant
    rows: NDArray[np.intp]
    width: int
    steady: Array
    settled: Matrices
    predictor: bool
    sensors: Sensors | None = None

    def on_channel(self, estimator: Matrices) -> Matrices:
        """Feed a filter of the plant's measurements from the whole channel and the known inputs."""
        A, gain, C, direct = estimator
        B, D = np.zeros((len(A), self.width)), np.zeros((len(C), self.width))
        B[:, self.rows], D[:, self.rows] = gain, direct
        Bu, Du = self.plant.Bu, self.plant.Du
        return Matrices(A, np.hstack([B, Bu - gain @ Du]), C, np.hstack([D, -direct @ Du]))

    def settled_with_corrections(self) -> tuple[Matrices, Array]:
        """`settled` with its corrections as further outputs, and the variances of both's errors."""
        model, (A, B, C, D) = self.plant.model, self.settled
        gains, _ = kalman_step(model, self.steady)
        effect = model.L @ gains.correction
        corrected = np.sum(effect @ gains.innovation * effect, axis=1)
        missed = model.L - D @ model.C
        error = np.sum(missed @ self.steady * missed, axis=1) + np.sum((D @ model.D) ** 2, axis=1)
        both = Matrices(A, B, np.vstack([C, -effect @ model.C]), np.vstack([D, effect]))
        return self.on_channel(both), np.maximum([error, corrected], 0)

    def has_settled(self, belief: Belief) -> bool:
        return not len(belief.X) and has_settled(belief.P, self.steady)

    @cached_property
    def dynamics(self) -> Dynamics:
        return self._decorrelated(self.plant)

    def dynamics_with(self, gaps: NDArray[np.bool_] | None) -> Dynamics:
        if gaps is not None and gaps.all():
            return self.blind
        if gaps is None or self.sensors is None or not gaps[self.sensors.columns].any():
            return self.dynamics
        return self._decorrelated(self.sensors.measured(gaps))

    @cached_property
    def blind(self) -> Dynamics:
        """The dynamics at a step that is not measured."""
        model = self.plant.model
        unseen = model._replace(C=model.C[:0], D=model.D[:0])
        return self._decorrelated(self.plant._replace(model=unseen, Du=self.plant.Du[:0]))

    def _decorrelated(self, plant: Plant) -> Dynamics:
        """Turn the measurements so that their noises are independent. What those noises share with
        the state's is known once they are measured, so it moves from the noise to the drive."""
        A, B, C, D, L = plant.model
        sizes = np.linalg.norm(D, axis=1)
        units = np.diag(1 / np.where(sizes > 0, sizes, 1))
        noise, axes = np.linalg.eigh(units @ D @ D.T @ units)
        noise, turn = np.where(noise > 1e-14 * len(noise), noise, 0), axes.T @ units
        noise, turn = noise[::-1], turn[::-1]  # Exact rows last, as they cancel the most digits.
        shared = B @ (turn @ D).T / np.where(noise > 0, noise, np.inf)
        reading = np.zeros((len(C), self.width + plant.Bu.shape[1]))
        reading[:, self.rows[: len(C)]], reading[:, self.width :] = turn, -turn @ plant.Du
        drive, own = shared @ reading, B - shared @ turn @ D
        drive[:, self.width :] += plant.Bu
        matrices = A - shared @ turn @ C, own @ own.T, drive, turn @ C, reading, L
        stacks = (np.array(matrix, order="C")[None] for matrix in matrices)
        return Dynamics._make([*stacks, noise.copy(), False])

    def early_filters(self, belief: Belief) -> Iterator[tuple[Matrices, Matrices]]:
        """The filter and its error system at each step, until they have settled."""
        dynamics, step = self.dynamics, 0
        H, turn = dynamics.H[0], dynamics.reading[0][:, self.rows]
        silence = np.zeros((dynamics.reading.shape[2], 1))
        while True:
            report = np.zeros((4, len(self.settled.C), 1))
            belief, gains = track(dynamics, belief, silence, self.predictor, report)
            correction = np.zeros((len(belief.mean), len(self.rows)))
            for row, gain in enumerate(gains):
                correction += np.outer(gain, turn[row] - H[row] @ correction)
            ahead = dynamics.A[0] @ correction + dynamics.drive[0][:, self.rows]
            yield observer(self.plant.model, Gains(ahead, correction, turn), self.predictor)
            step += 1
            if step == next_review(step - 1) and self.has_settled(belief := belief.merged()):
                return

    def to_json(self) -> dict[str, Any]:
        return self.plant.model._asdict() | {
            "Bu": self.plant.Bu,
            "Du": self.plant.Du,
            "rows": self.rows,
            "steady": self.steady,
            "predictor": self.predictor,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any], width: int) -> "Tracker":
        A, B, C, D, L, Bu, Du, steady = (
            finite_array(name, fields[name]) for name in (*"ABCDL", "Bu", "Du", "steady")
        )
        plant = Plant(Model(A, B, C, D, L), Bu, Du, np.zeros(len(A)), None)
        rows, predictor = np.array(fields["rows"], np.intp), flag("predictor", fields["predictor"])
        settled, _ = observer(plant.model, kalman_step(plant.model, steady)[0], predictor)
        return cls(plant, rows, width, steady, settled, predictor)
