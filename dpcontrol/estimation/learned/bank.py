"""Level, trend and short-term dynamics, by a bank of interacting Kalman filters.

Each candidate model predicts the next value, and is weighed by how well it has predicted. The
series may switch between them at any step (the interacting multiple model filter), so nothing is
ever fitted and the bank never stops adapting.
"""

from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from .observations import Expectation, Observations, compiled

# The variances at first of the slope and of the loadings. Wider ones are slower to settle.
FIRST_SLOPE = 0.3
FIRST_AMPLITUDE = 0.1
FIRST_LOADING = 0.3
# The variance of the steps of the loading on other series, and its rise with a candidate's drift.
LOADING_DRIFT = 1e-5, 0.02
HORIZONS = np.array([2, 5, 12, 30, 75, 190, 480], dtype=np.int64)  # Of the trial forecasts.


class TrendModel(NamedTuple):
    """A level with a slope, plus a first-order transient. Variances are in those of the noise."""

    level: float  # The variance of the level's steps.
    slope: float = 0.0  # The variance of the slope's steps.
    damping: float = 0.0  # The pole of the slope.
    transient: float = 0.0  # The transient's stationary variance.
    pole: float = 0.0  # The pole of the transient.
    drift: float = 0.0  # The variance of the steps of a season's amplitude, over a whole period.
    jumps: bool = False  # Whether an outlier moves the level, or is passed over as a spike.
    prior: float = 2.0


def _candidates() -> list[TrendModel]:
    """A finer grid gains nothing, as the bank mixes neighbours."""
    walks = [TrendModel(10.0**power) for power in range(-4, 2)]
    trends = [TrendModel(1e-6, 10.0**power, 1.0) for power in (-10, -7, -5)]
    trends += [
        TrendModel(0.0, *pair) for pair in ((3e-4, 0.98), (0.01, 0.95), (0.2, 0.9), (5, 0.9))
    ]
    transients = [
        TrendModel(1e-3 * size**0.5, transient=size, pole=pole)
        for pole in (0.65, 0.92)
        for size in (0.06, 0.25, 1, 4)
    ]
    drifting = [each._replace(drift=0.05, prior=0.7) for each in (*walks[::2], trends[4])]
    drifting += [each._replace(drift=0.5, prior=0.7) for each in walks[::2]]
    jumping = [each._replace(jumps=True) for each in (walks[0], walks[3], trends[4])]
    return [TrendModel(1e-7, prior=6), *walks, *trends, *transients, *drifting, *jumping]


class BankMemory(NamedTuple):
    """Each is laid out as the kernel says."""

    filters: Array
    scalars: Array
    trials: Array


class TrendBank:
    """The candidates, which also learn a loading on each of up to two regressors.

    With a `period`, one is the height of the seasonal shape. When `shared`, the other is the steps
    of what the series has in common with others. `vague` is the variance of the first level.
    """

    def __init__(self, period: float | None, shared: bool, vague: float) -> None:
        table = TrendModel(*np.array(_candidates(), dtype=float).T)
        one = np.ones(np.shape(table.level))
        # For each state: its pole, the variance of its steps, and its variance at first.
        states = [
            (one, table.level, vague * one),
            (table.damping, table.slope, FIRST_SLOPE * np.sign(table.slope)),
            (table.pole, table.transient * (1 - table.pole**2), table.transient),
        ]
        if period is not None:
            pole = 1 - (0.002 + table.drift) / (period + 1)
            states.append((pole, (1e-3 + table.drift) / period, FIRST_AMPLITUDE * one))
        if shared:
            drift = LOADING_DRIFT[0] + LOADING_DRIFT[1] * table.drift
            states.append((one, drift, FIRST_LOADING * one))
        self._dynamics = np.array(states).transpose(1, 0, 2).copy()
        self._kinds = np.array([table.prior / np.sum(table.prior), table.jumps])
        ahead = np.arange(1, HORIZONS[-1] + 1)[:, None]
        shares = one + 0 * ahead, np.cumsum(table.damping**ahead, axis=0), table.pole**ahead
        self._reaches = np.stack(shares, axis=1)[HORIZONS - 1]
        self._settled = int(min(2 * (period or 0), 1000))  # Until then the shape is unknown.
        self._seasonal = period is not None

    def start(self, rows: int) -> BankMemory:
        _, states, count = self._dynamics.shape
        return BankMemory(
            np.zeros((rows, 2 + states * (states + 3) // 2, count)),
            np.zeros((rows, 2)),
            np.zeros((rows, 4, len(HORIZONS))),
        )

    def run(
        self, memory: BankMemory, measured: int, seen: Observations, heights: Array, steps: Array
    ) -> Expectation:
        """Predict each value from those before it, of which `memory` has `measured`. Updates it."""
        predictions = np.empty((3, *seen.values.shape))
        compiled().predict(
            *(
                self._dynamics,
                self._kinds,
                HORIZONS,
                self._reaches,
                self._settled,
                self._seasonal,
                measured,
            ),
            *(*seen, heights, steps, *memory, predictions),
        )
        return Expectation(*predictions)
