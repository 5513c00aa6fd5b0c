"""The models between which the bank chooses. Variances are in units of that of the noise.

The grid spans all ratios of signal to noise at which filtering helps. A finer one costs time and
memory and gains little, since the bank mixes neighbours.
"""

from typing import NamedTuple


class Candidate(NamedTuple):
    """A level with a slope, plus a first-order transient."""

    level: float  # The variance of the level's steps.
    slope: float = 0.0  # The variance of the slope's steps.
    damping: float = 0.0  # The pole of the slope.
    transient: float = 0.0  # The transient's stationary variance.
    pole: float = 0.0  # The pole of the transient.
    drift: float = 0.0  # The variance of the steps of a season's amplitude, over a whole period.
    jumps: bool = False  # Whether an outlier moves the level, or is passed over as a spike.
    prior: float = 1.0


def _candidates() -> list[Candidate]:
    walks = [Candidate(10.0**power, prior=2) for power in (-4, -3, -2, -1, 0, 1)]
    walks.append(Candidate(1e-7, prior=6))
    trends = [Candidate(1e-6, 10.0**power, 1.0, prior=2) for power in (-11, -8, -6, -5, -4)]
    trends += [
        Candidate(0.0, slope, damping, prior=2)
        for slope, damping in ((1e-3, 0.98), (1e-2, 0.95), (0.1, 0.9), (1, 0.9), (10, 0.9))
    ]
    transients = [
        Candidate(wander * size**0.5, transient=size, pole=pole)
        for pole in (0.6, 0.85, 0.95)
        for size in (0.06, 0.25, 1, 4)
        for wander in (1e-4, 4e-3)
    ]
    both = [Candidate(0.0, slope, 0.98, size, 0.7) for slope in (1e-5, 1e-3) for size in (0.3, 2)]
    drifting = [
        each._replace(drift=drift, prior=0.5)
        for drift in (0.05, 0.5)
        for each in (*walks[:5], *trends[4:8:2], transients[10])
    ]
    jumping = [each._replace(jumps=True) for each in (walks[0], walks[3], trends[6])]
    return walks + trends + transients + both + drifting + jumping


CANDIDATES = _candidates()  # The kernel adds them up in pairs, so their number is even.
