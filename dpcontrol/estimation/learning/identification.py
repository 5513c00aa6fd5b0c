"""What was learned, as a linear system driven by unit white noise."""

import numpy as np
from scipy.linalg import block_diag

from ...core.checks import Array
from ...core.systems import Matrices
from .bank import Bank
from .bank.candidates import CANDIDATES, Candidate
from .observations import Observations
from .tracker import Tracker

MOST_WAVES = 12  # Harmonics kept for one output; each adds two states.
ALL_WAVES = 200  # For all outputs together, so that the matrices of many groups stay small.
WEAKEST = 1e-3  # The power, in that of the noise, under which a harmonic is left out.
LIFETIME = 100  # The periods over which a harmonic forgets its amplitude and phase.
LOOKS = 16  # The times, in the second half of the series, at which the candidates are polled.


def identified(tracker: Tracker, seen: Observations, scales: Array) -> Matrices:
    """One block for each row: the likeliest candidate, its strongest harmonics and white noise."""
    rows, length = seen.values.shape
    memory, first = tracker.start(), 0
    weights, volatility = np.zeros((rows, len(CANDIDATES))), np.zeros(rows)
    ends = np.unique(np.linspace(length / 2, length, LOOKS).round().clip(1).astype(int))
    for end in ends:
        block = Observations(*(np.ascontiguousarray(array[:, first:end]) for array in seen))
        tracker.run(memory, first, block)
        bank, first = tracker.part(memory, "bank"), int(end)
        weights += Bank.weights(bank)
        volatility += Bank.volatility(bank) / len(ends)

    waves: list[list[tuple[float, float, float]]] = [[] for _ in range(rows)]
    for index, season in enumerate(tracker.seasons):
        for found, powers in zip(
            waves, season.powers(tracker.part(memory, f"season{index}")), strict=True
        ):
            found += [
                (power, order, season.period)
                for power, order in zip(powers, season.harmonics, strict=True)
            ]
    blocks = []
    for row, unit in enumerate(seen.unit[:, -1]):
        parts = _dynamics(CANDIDATES[int(weights[row].argmax())], volatility[row] * unit)
        strongest = sorted(waves[row], reverse=True)[: min(MOST_WAVES, ALL_WAVES // rows)]
        parts += [_wave(*wave) for wave in strongest if wave[0] > WEAKEST * unit]
        A, B = (block_diag(*(part[k] for part in parts)) for k in range(2))
        C = np.hstack([part[2] for part in parts])
        white = np.sqrt(max(volatility[row] - 1, WEAKEST) * unit)
        D = np.append(np.zeros(B.shape[1]), white)[None]
        blocks.append((A, scales[row] * np.pad(B, ((0, 0), (0, 1))), C, scales[row] * D))
    return Matrices(*(block_diag(*matrices) for matrices in zip(*blocks, strict=True)))


def _dynamics(model: Candidate, size: float) -> list[tuple[Array, Array, Array]]:
    one = np.ones((1, 1))
    level, slope = np.sqrt(size * model.level), np.sqrt(size * model.slope)
    parts = [(one, level * one, one)]
    if model.slope:
        A = np.array([[1, model.damping], [0, model.damping]])
        parts = [(A, np.array([[level, slope], [0, slope]]), np.eye(1, 2))]
    if model.transient:
        shock = np.sqrt(size * model.transient * (1 - model.pole**2))
        parts.append((model.pole * one, shock * one, one))
    return parts


def _wave(power: float, order: float, period: float) -> tuple[Array, Array, Array]:
    """A lightly damped oscillator whose output has the mean square `power`."""
    radius, angle = 1 - 1 / (LIFETIME * period), 2 * np.pi * order / period
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    states = 1 if 2 * order == period else 2
    shock = np.sqrt(power * (1 - radius**2))
    return radius * turn[:states, :states], shock * np.eye(states), np.eye(1, states)
