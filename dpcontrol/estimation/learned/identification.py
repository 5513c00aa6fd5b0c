"""A linear model of each series, driven by unit white noise.

The seasons' harmonics become lightly damped oscillators. What is left is fitted by Whittle's
likelihood as a random walk, white noise, and as many modes as the Bayesian criterion allows.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.signal.windows import tukey

from ...core.checks import Array
from ...core.systems import Matrices
from .denoiser import bridged
from .observations import Observations
from .seasons import Season
from .timeline import Timeline

MOST_WAVES = 24  # Harmonics kept for one output; each adds two states.
ALL_WAVES = 200  # For all outputs together, so that the matrices of many groups stay small.
WEAKEST = 1e-3  # The power, in that of the noise, under which a harmonic is left out.
LIFETIME = 100  # The periods over which a harmonic forgets its amplitude and phase.
MOST_MODES = 3
BANDS = 200  # Of frequency, at most. More resolve sharper resonances, and slow the fit.
SHORTEST = 8  # A series of fewer steps has no spectrum to speak of.
TAPERED = 0.2  # The share of the series that is faded. More leaks less, and wastes data.
LOG_LARGEST = 160.0  # Of a variance, in those of the noise.

Part = tuple[Array, Array, Array]  # A, B and C.


def identified(
    seen: Observations, timeline: Timeline, seasons: Sequence[Season], scales: Array
) -> Matrices:
    """One block for each row, whose output is multiplied by its entry of `scales`."""
    rows = len(scales)
    values, noise = bridged(seen, np.zeros(rows))
    waves: list[list[tuple[float, float, float]]] = [[] for _ in range(rows)]
    for season in seasons:
        memory = season.start(rows)
        season.run(memory, timeline, values, noise)
        values = values - season.both_ways(season.start(rows), timeline, values, noise)
        for found, powers in zip(waves, np.sum(memory.harmonics**2, axis=1), strict=True):
            found += [(p, k, season.period) for p, k in zip(powers, season.orders, strict=True)]
    values, noise = values[:, ~timeline.lost], noise[:, ~timeline.lost]
    blocks = []
    for row, unit in enumerate(noise.mean(axis=1)):
        parts, white = _fitted(values[row] / np.sqrt(unit))
        strongest = sorted(waves[row], reverse=True)[: min(MOST_WAVES, ALL_WAVES // rows)]
        parts += [_wave(p / unit, *wave) for p, *wave in strongest if p > WEAKEST * unit]
        A, B, C = zip(*parts, strict=True)
        inputs = np.pad(block_diag(*B), ((0, 0), (0, 1)))
        direct = white * np.eye(inputs.shape[1])[-1:]
        size = scales[row] * np.sqrt(unit)
        blocks.append((block_diag(*A), size * inputs, np.hstack(C), size * direct))
    return Matrices(*(block_diag(*matrices) for matrices in zip(*blocks, strict=True)))


def _wave(power: float, order: float, period: float) -> Part:
    """An oscillator whose output has the mean square `power`."""
    radius, angle = 1 - 1 / (LIFETIME * period), 2 * np.pi * order / period
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    states = 1 if 2 * order == period else 2
    shock = np.sqrt(power * (1 - radius**2))
    return radius * turn[:states, :states], shock * np.eye(states), np.eye(1, states)


def _fitted(values: Array) -> tuple[list[Part], float]:
    """The walk and the modes of a series in unit noise, and the size of its own white part."""
    one = np.ones((1, 1))
    if len(values) < SHORTEST:
        return [(one, one, one)], 1.0
    spectrum = _Spectrum(values)
    walk = np.log(np.min(spectrum.power * spectrum.difference))
    score, terms = spectrum.fit([np.zeros(1), np.array([walk])])
    for _ in range(MOST_MODES):
        trials = [spectrum.fit([*terms, mode]) for mode in spectrum.guesses(terms)]
        best = min(trials, key=lambda trial: trial[0])
        if best[0] >= score:
            break
        score, terms = best
    white, walk, *modes = terms
    parts = [(one, np.exp(walk / 2) * one, one)]
    for mode in modes:
        order = len(mode) - 1
        A = np.vstack([_recursion(mode), np.eye(order - 1, order)])
        parts.append((A, np.exp(mode[0] / 2) * np.eye(order, 1), np.eye(1, order)))
    return parts, float(np.exp(white[0] / 2))


def _recursion(mode: Array) -> Array:
    """A mode's coefficients. It holds a log variance and the atanh of 1 or 2 reflections."""
    first, *second = np.tanh(mode[1:])
    return np.array([first * (1 - sum(second)), *second])


class _Spectrum:
    """A periodogram in bands. A model's terms are the white part, the walk, and then its modes."""

    def __init__(self, values: Array) -> None:
        # Differences and a taper keep the strong low frequencies from leaking into the others.
        self._length = length = len(values) - 1
        taper = tukey(length + 2, TAPERED)[1:-1]
        taper /= np.linalg.norm(taper)
        angles = 2 * np.pi * np.fft.rfftfreq(length)[1:]
        leak = np.sum(np.diff(taper, prepend=0, append=0) ** 2)
        power = np.abs(np.fft.rfft(taper * np.diff(values))[1:]) ** 2
        power /= 4 * np.sin(angles / 2) ** 2 + leak
        starts = np.unique((len(angles) * (np.arange(BANDS) / BANDS) ** 2).astype(int))
        self._counts = np.diff(starts, append=len(angles))
        self.power = np.add.reduceat(power, starts) / self._counts + WEAKEST
        self._angles = np.add.reduceat(angles, starts) / self._counts
        self._delays = np.exp(-1j * np.outer([1, 2], self._angles))
        self.difference = 4 * np.sin(self._angles / 2) ** 2

    def guesses(self, terms: list[Array]) -> list[Array]:
        """Modes to try: two lags, and a resonance where `terms` explain the least."""
        band = np.argmax(self._deviations(terms))
        resonance = [np.clip(np.cos(self._angles[band]), -0.999, 0.999), -0.9]
        modes = [np.arctanh([0.0, *each]) for each in ([0.5], [0.95], [0.9, -0.3], resonance)]
        for mode in modes:
            shape = self._mode(mode)
            mode[0] = np.log(np.average(self.power / shape, weights=self._counts * shape) / 2)
        return modes

    def fit(self, terms: list[Array]) -> tuple[float, list[Array]]:
        """The Bayesian information criterion of the best terms near these, and those terms."""
        cuts = np.cumsum([len(term) for term in terms])[:-1]
        slowest = np.arctanh(1 - 1 / self._length**1.5)
        high = np.concatenate([[LOG_LARGEST] + [slowest] * (len(term) - 1) for term in terms])
        low = np.where(high == LOG_LARGEST, -2 * np.log(10 * self._length), -high)
        result = least_squares(
            lambda x: self._deviations(np.split(x, cuts)),
            np.clip(np.concatenate(terms), low + 1, high - 0.1),
            bounds=(low, high),
            ftol=1e-4,
            max_nfev=60,
        )
        return 2 * result.cost + len(high) * np.log(self._length), np.split(result.x, cuts)

    def _mode(self, mode: Array) -> Array:
        return np.exp(mode[0]) / np.abs(1 - _recursion(mode) @ self._delays[: len(mode) - 1]) ** 2

    def _deviations(self, terms: list[Array]) -> Array:
        """Signed roots of each band's deviance, so that least squares maximises the likelihood."""
        white, walk, *modes = terms
        model = 1 + np.exp(white) + np.exp(walk) / self.difference + sum(map(self._mode, modes))
        ratio = self.power / model
        return np.sign(ratio - 1) * np.sqrt(2 * self._counts * np.abs(ratio - 1 - np.log(ratio)))
