"""The harmonics of each cycle, estimated from the cycles before and after it."""

import numpy as np
from scipy.signal import lfilter

from ....core.checks import Array
from ....core.compiler import kernels
from .layout import FORGETTING

ODD_CYCLE = 3.0  # The scatter, in median ones, beyond which a cycle counts for less.
LOCAL = 0.9  # Per cycle, for the scatter and the losses. Less follows changes, and is noisier.


def from_other_cycles(measured: Array, floor: Array, bands: Array) -> Array:
    """From `measured` (rows, cycles, cosines and sines), whose noise alone scatters by `floor`."""
    orders = np.arange(bands.shape[1])[:, None]
    inside = (bands[0] <= orders) & (orders < bands[1])
    nearby = inside / inside.sum(axis=0)

    average, share = _average(measured, np.ones_like(floor), FORGETTING[-2])
    misses = _power(measured - average) @ nearby / (1 + share)
    usual = np.maximum(np.median(misses, axis=1, keepdims=True), floor)
    trust = 1 / np.maximum(np.mean(misses / usual, axis=2, keepdims=True) / ODD_CYCLE, 1)
    counted = misses * np.minimum(4 * trust, 1)
    scatter = (_others(counted, LOCAL) + counted) / (_others(np.ones_like(floor), LOCAL) + 1)
    scatter = np.maximum(scatter, floor)

    shapes = np.empty((len(FORGETTING), *measured.shape))
    for shape, forgetting in zip(shapes, FORGETTING, strict=True):
        weights = np.ones_like(trust) if forgetting == FORGETTING[-1] else trust
        average, share = _average(measured, weights, forgetting)
        kernels("estimation.learning.seasons").shrink_all(average, scatter * share, bands, shape)
    misses = trust * _power(measured - shapes) / scatter
    losses = np.array([_others(each @ inside, LOCAL) for each in misses])
    weights = np.exp((losses.min(axis=0) - losses) / 4)
    return np.sum(np.repeat(weights / weights.sum(axis=0), 2, axis=-1) * shapes, axis=0)


def _average(measured: Array, weights: Array, forgetting: float) -> tuple[Array, Array]:
    """The weighted mean of the other cycles, and its variance in units of one cycle's."""
    mass = _others(weights, forgetting)
    share = _others(weights**1.5, forgetting**2) / mass**2
    return np.ascontiguousarray(_others(weights * measured, forgetting) / mass), share


def _others(values: Array, forgetting: float) -> Array:
    """The sum over all other cycles, in which each counts less the further off it is."""
    before = lfilter([0, 1], [1, -forgetting], values, axis=1)
    return before + lfilter([0, 1], [1, -forgetting], values[:, ::-1], axis=1)[:, ::-1]


def _power(harmonics: Array) -> Array:
    return harmonics[..., ::2] ** 2 + harmonics[..., 1::2] ** 2
