"""A series summed over periods, with a true standard error.

The errors of learned values are correlated in time, by an amount that is not known. The channel's
noise is white, so its means over the periods are again a series in known noise, and that series is
learned in its turn.
"""

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.evidence import Evidence
from ..postfilter import Estimate
from .postfilter import LearnedPostfilter

ALIKE = 0.15  # By how much a period's length may differ from the usual one, as months do.
UNTRUSTED = 4  # The periods before learning counts at all, and then until it counts in full.
WORTHWHILE, LEAST_TRUST = (
    0.3,
    0.3,
)  # The share of the variance that it must remove to count in full.


def period_totals(
    postfilter: LearnedPostfilter, evidence: Evidence, released: Estimate, starts: NDArray[np.intp]
) -> Estimate:
    """The totals over the periods that begin at `starts`. Each depends on the past alone."""

    def summed(values: Array) -> Array:
        return np.add.reduceat(values, starts, axis=-1)

    lengths, alone = (
        np.diff(starts, append=evidence.steps),
        postfilter.noise_alone(evidence.channel),
    )
    if alone is None or lengths.max() == 1:
        # No row of the channel holds a ratio. The sum of the errors' sizes covers any correlation.
        return Estimate(summed(released.values), summed(released.std))

    # A period that is cut short or has lost steps is unlike the others, so it keeps its noise.
    lost = np.zeros(evidence.steps, bool) if evidence.lost is None else evidence.lost
    measured = summed(1.0 - lost)
    values = summed(np.where(lost, released.values, alone.values))
    std = np.hypot(alone.std * np.sqrt(measured), summed(np.where(lost, released.std, 0)))
    # Far below the noise, the learned steps add up to less error however they are correlated.
    by_steps = summed(released.std) < std
    values = np.where(by_steps, summed(released.values), values)
    std = np.where(by_steps, summed(released.std), std)
    usual = int(np.sort(lengths)[len(lengths) // 2])
    whole = (measured == lengths) & (np.abs(lengths - usual) <= ALIKE * usual)

    slower, means = postfilter.slower(usual), summed(evidence.channel) / lengths * whole
    clock = None if evidence.clock is None else evidence.clock[starts]
    learned = slower.run(slower.start(), Evidence(means, means[:0], lost=~whole, clock=clock))[0]
    errors = learned.std * np.sqrt(usual * lengths)
    # Over a few periods, or for a small gain, learning is as likely to do harm.
    trust = whole * np.clip((np.cumsum(whole) - UNTRUSTED) / UNTRUSTED, 0, 1)
    gain = 1 - (np.where(whole, errors, 0) / np.where(whole, std, 1)) ** 2
    trust = trust * np.clip(gain / WORTHWHILE, LEAST_TRUST, 1)
    values += trust * (learned.values * lengths - values)
    std = np.sqrt((1 - trust) * std**2 + trust * np.where(whole, errors, 0) ** 2)
    return Estimate(np.clip(values, *np.outer(postfilter.limits, lengths)), std)
