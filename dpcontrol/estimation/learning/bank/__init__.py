"""Level, trend and short-term dynamics, by a bank of interacting Kalman filters.

Each candidate model predicts the next value, and is weighed by how well it has predicted. The
series may switch between them at any step (the interacting multiple model filter), so nothing is
ever fitted and the bank never stops adapting.
"""

from typing import NamedTuple

import numpy as np

from ....core import compiler
from ....core.checks import Array
from ..observations import Observations
from .candidates import CANDIDATES, Candidate

# The prior variances of the slope and of the loadings. Wider ones are slower to settle.
FIRST_SLOPE = 0.3
FIRST_AMPLITUDE = 0.1
FIRST_LOADING = 1.0
# The variance of a loading's steps: for every candidate, and per unit of a candidate's drift.
LOADING_DRIFT = 1e-5, 0.02


class Prediction(NamedTuple):
    """What is known of each true value without its own observation."""

    mean: Array
    variance: Array  # Of the part that the models describe.
    white: Array  # The variance of the rest.


class Bank:
    """The candidates, with a loading on each regressor.

    The regressors are the series' own seasonal shape, if `period` is not None, and when `shared`
    the shape and the steps of what it has in common with other series.
    """

    def __init__(self, period: float | None, shared: bool, vague: float) -> None:
        table = Candidate(*np.array(CANDIDATES, dtype=float).T)
        one = np.ones(len(CANDIDATES))
        drift = LOADING_DRIFT[0] + LOADING_DRIFT[1] * table.drift
        first_slope = np.where(np.greater(table.slope, 0), FIRST_SLOPE, 0.0)
        # For each state: its pole, the variance of its steps, and its variance at first.
        states = [
            (one, table.level, one),
            (table.damping, table.slope, first_slope),
            (table.pole, table.transient * (1 - table.pole**2), table.transient),
        ]
        if period is not None:
            pole = 1 - (0.002 + table.drift) / (period + 1)
            states.append((pole, (1e-3 + table.drift) / period, FIRST_AMPLITUDE * one))
        if shared:
            states += [(one, drift, FIRST_LOADING * one)] * (1 if period is None else 2)
        self._dynamics = np.array(states).transpose(1, 0, 2).copy()
        self._kinds = np.array([table.prior / np.sum(table.prior), table.jumps])
        self._vague, self._states = vague, len(states)
        self._moments = len(states) * (len(states) + 3) // 2

    def start(self, rows: int) -> Array:
        return np.zeros((rows, 2 + self._moments, len(CANDIDATES)))

    def run(
        self,
        memory: Array,
        first: int,
        seen: Observations,
        shapes: list[Array],
        steps: Array | None,
    ) -> Prediction:
        """Predict each value from those before it, and update `memory`."""
        return self._run(memory, first, seen, shapes, steps, np.empty((0, 0, 0)))

    def interpolate(
        self, seen: Observations, shapes: list[Array], steps: Array | None
    ) -> Prediction:
        """Predict each value from all the others, by joining a forward and a backward bank."""
        rows, length = seen.values.shape
        records = np.empty((2, rows, length, self._moments))
        ahead = self._run(self.start(rows), 0, seen, shapes, steps, records[0])
        back_steps = None if steps is None else -np.roll(steps[:, ::-1], 1, axis=1)
        back_shapes = [shape[:, ::-1] for shape in shapes]
        back = self._run(self.start(rows), 0, seen.reversed(), back_shapes, back_steps, records[1])
        (mean, P), (other, Q) = self._unpack(records[0]), self._unpack(records[1, :, ::-1])
        turn = np.where(np.arange(self._states) == 1, -1.0, 1.0)  # The slope, seen from the end.
        other, Q = other * turn, Q * np.outer(turn, turn)

        shows = self._shows(seen, shapes)
        cross = np.einsum("...ij,...j->...i", P, shows)
        total = P + Q
        size = np.sqrt(np.abs(np.einsum("...ii->...i", total))) + 1e-12
        scaled = total / size[..., None] / size[..., None, :] + 1e-9 * np.eye(self._states)
        gain = np.linalg.solve(scaled, (cross / size)[..., None])[..., 0] / size
        joined = np.sum(shows * mean + gain * (other - mean), axis=-1)
        variance = np.einsum("...i,...ij,...j->...", gain, Q, shows)
        ceiling = np.minimum(ahead.variance, back.variance[:, ::-1])
        variance = np.where(ceiling >= 1e11 * seen.noise, ceiling, np.clip(variance, 0, ceiling))
        return Prediction(joined, variance, (ahead.white + back.white[:, ::-1]) / 2)

    @staticmethod
    def weights(memory: Array) -> Array:
        """The probability of each candidate, by row."""
        return memory[:, 0]

    @staticmethod
    def volatility(memory: Array) -> Array:
        """The factor on the candidates' variances, by row."""
        return np.sum(memory[:, 0] * memory[:, 1], axis=1)

    def loading(self, memory: Array) -> Array:
        """The mean square of each row's loading on the common steps."""
        return np.sum(memory[:, 0] * (memory[:, 1 + self._states] ** 2 + memory[:, -1]), axis=1)

    def _run(
        self,
        memory: Array,
        first: int,
        seen: Observations,
        shapes: list[Array],
        steps: Array | None,
        record: Array,
    ) -> Prediction:
        shows = self._shows(seen, shapes)
        drives = np.zeros_like(shows)
        drives[..., 1] = 1
        if steps is not None:
            drives[..., -1] = steps
        predictions = np.empty((3, *seen.values.shape))
        compiler.kernels("estimation.learning.bank").predict(
            *(self._dynamics, self._kinds, self._vague, first, *seen),
            *(drives, shows, memory, predictions, record),
        )
        return Prediction(*predictions)

    def _shows(self, seen: Observations, shapes: list[Array]) -> Array:
        """The output row of the models at each step."""
        shows = np.zeros((*seen.values.shape, self._states))
        shows[..., 0] = shows[..., 2] = 1
        for state, shape in enumerate(shapes, start=3):
            shows[..., state] = shape
        return shows

    def _unpack(self, record: Array) -> tuple[Array, Array]:
        i, j = np.indices((self._states, self._states))
        high = np.maximum(i, j)
        entries = self._states + high * (high + 1) // 2 + np.minimum(i, j)
        return record[..., : self._states], record[..., entries]
