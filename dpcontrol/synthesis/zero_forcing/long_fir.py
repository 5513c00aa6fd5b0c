"""Factorizations of long finite impulse responses, by a scalar one.

The prefilters are shift registers, whose gain is cheap to certify at any length.
"""

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.signal

from ...core.checks import Array
from .candidate import Factorization, decays, priced
from .limits import hardest_shares
from .realization import quotient
from .spectrum import spectrum_of_taps
from .taps import padded, shift_register


def fir_factorizations(taps: Array, order: int, horizon: int | None) -> list[Factorization]:
    """One factorization for each damping, of a filter with these `taps` and `order` states."""
    memory = min(order + 1, len(taps))
    # A moving average gains most from taps at the multiples of its length.
    length = memory // 4 + memory * (2 if memory <= 400 else 1)
    return [_factor(taps, length, decay, horizon) for decay in decays(horizon)]


def _factor(taps: Array, length: int, decay: float, horizon: int | None) -> Factorization:
    """G = w and H = F / w for one input, else G = w F and H = 1 / w."""
    count, outputs, inputs = taps.shape
    damped = taps * decay ** np.arange(count)[:, None, None]
    if inputs > 1:
        damped = damped * np.sqrt(hardest_shares(spectrum_of_taps(damped)))
    size = 2 * scipy.fft.next_fast_len(16 * length + 4 * count)
    power = np.sum(np.abs(scipy.fft.rfft(damped, size, axis=0)) ** 2, axis=(1, 2))
    flat = np.ones_like(power)
    w = _best_taps(flat, power, length) if inputs == 1 else _best_taps(power, flat, length)
    w = w[:horizon] / decay ** np.arange(len(w[:horizon]))
    w = w[:, None, None]

    if inputs == 1:
        G, numerator = w, taps
    else:
        G = scipy.signal.convolve(taps, w, method="direct")
        numerator = np.eye(outputs)[None]
    order = max(len(w), len(numerator))
    denominator = padded(w * np.eye(numerator.shape[2]), order)
    H = quotient(shift_register(padded(numerator, order)), shift_register(denominator))

    steps = 100 * length + count
    response = scipy.signal.lfilter([1], w.ravel(), padded(numerator, steps), axis=0)
    before, after = (np.sum(each**2, axis=(0, 1)) for each in (G[:horizon], response[:horizon]))
    return priced(shift_register(G), H, before, after)


def _best_taps(before: Array, behind: Array, length: int) -> Array:
    """Minimum-phase taps w that minimize mean(a |W|^2) mean(b / |W|^2).

    `before` is a and `behind` is b, at the frequencies of a real FFT of even
    size, much longer than `length`.
    """
    size = 2 * (len(before) - 1)

    def mean(values: Array) -> float:
        return (2 * values.sum() - values[0] - values[-1]) / size

    before, behind = before / mean(before), behind / mean(behind)

    def log_cost(taps: Array) -> tuple[float, Array]:
        response = scipy.fft.rfft(taps, size)
        power = np.abs(response) ** 2
        first, second = mean(before * power), mean(behind / power)
        slope = before / first - behind / (second * power**2)
        return np.log(first * second), 2 * scipy.fft.irfft(slope * response)[:length]

    def floored(power: Array) -> Array:
        return power + 1e-2 * mean(np.sqrt(power)) ** 2

    start = _minimum_phase(np.sqrt(floored(behind) / floored(before)))[:length]
    options = {"maxiter": 300, "ftol": 1e-7}
    taps = scipy.optimize.minimize(log_cost, start, jac=True, method="L-BFGS-B", options=options).x
    # The search sees only |W|, so it may have moved zeros out of the disk.
    return _minimum_phase(np.abs(scipy.fft.rfft(taps, 8 * size)) ** 2)[:length]


def _minimum_phase(power: Array) -> Array:
    """The minimum-phase impulse response with this power spectrum."""
    cepstrum = scipy.fft.irfft(np.log(power))
    cepstrum[0] /= 2
    cepstrum[len(cepstrum) // 2 :] = 0
    return scipy.fft.irfft(np.exp(scipy.fft.rfft(cepstrum)))
