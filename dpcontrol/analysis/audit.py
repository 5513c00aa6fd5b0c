"""Testing a mechanism's guarantee by trying to tell two adjacent data sets apart."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtr, ndtri

from ..core.budget import Budget, checked_budget
from ..core.checks import Array, real, whole
from ..core.noise.bits import RandomBits, Seed, generator_from
from ..data.plots import control_plot, drawing
from ..mechanism import Mechanism
from .worst_case import Pair, worst_pair

_MOST_READINGS = 2 * 10**7  # In one trial.
_MOST_ENTRIES = 2 * 10**7  # Of the map from the noise to the release.
_PILOT_TRIALS = 50
_THRESHOLDS = np.arange(0.5, 3.6, 0.5)  # In standard deviations of the first data set's score.


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """The result of `audit`.

    Attributes
    ----------
    epsilon, mu : float
        With probability `confidence`, the mechanism's true epsilon (at the budget's delta) and
        its true Gaussian-privacy mu are both at least these. The bound on mu is the sharper test.
    confidence : float
    budget : Budget
        The claim that was tested.
    query : int
        The index of the query whose participant was attacked.
    pair : (ndarray, ndarray)
        That participant's two (signals, time) readings.
    scores : ndarray
        The attacker's statistic, as (2, trials).
    """

    epsilon: float
    mu: float
    confidence: float
    budget: Budget
    query: int
    pair: tuple[Array, Array]
    scores: Array

    @property
    def passed(self) -> bool:
        """Whether the evidence is within the claim. A pass is no proof."""
        return self.epsilon <= self.budget.epsilon and self.mu * self.budget.noise_multiplier <= 1

    def plot(self, ax: Axes | None = None) -> ct.ControlPlot:
        """Draw the attacker's hit rate against false alarms, under what the claim allows."""
        first, second = np.sort(self.scores, axis=1)
        trials, rates = len(first), np.linspace(0, 1, 501)
        epsilon, delta = min(self.budget.epsilon, 700), self.budget.delta
        allowed = np.minimum(
            delta + np.exp(epsilon) * rates, 1 - np.exp(-epsilon) * (1 - delta - rates).clip(0)
        )
        with drawing(ax) as axes:
            claim = f"limit for epsilon = {self.budget.epsilon:.3g}, delta = {delta:.3g}"
            axes.plot(rates, allowed, color="black", label=claim)
            gaussian = ndtr(ndtri(rates) + 1 / self.budget.noise_multiplier)
            axes.plot(rates, gaussian, "--", color="gray", label="limit for its Gaussian noise")
            hits = 1 - np.searchsorted(second, first) / trials
            axes.plot(1 - np.arange(trials) / trials, hits, label=f"attack, {trials} trials each")
            axes.set(xlabel="False alarms [fraction of trials]", ylabel="Hits [fraction of trials]")
        return control_plot(axes)

    def __repr__(self) -> str:
        return (
            f"Audit {'passed' if self.passed else 'FAILED'}: with {100 * self.confidence:g}% "
            f"confidence, epsilon >= {self.epsilon:.3g} (claimed {self.budget.epsilon:.3g}) "
            f"and mu >= {self.mu:.3g} (claimed {1 / self.budget.noise_multiplier:.3g})"
        )


def audit(
    mechanism: Mechanism,
    *,
    trials: int = 2000,
    steps: int | None = None,
    confidence: float = 0.99,
    budget: Budget | None = None,
    rng: Seed = None,
) -> Audit:
    """Attack a mechanism with its worst adjacent pair of inputs, and bound its epsilon from below.

    Both inputs go through `Mechanism.release` many times; if participants add their own noise,
    through `Mechanism.device`. A matched filter guesses which was used, and Clopper-Pearson
    intervals turn its hit rates into bounds. The inputs are made up, so no budget is spent.

    Parameters
    ----------
    mechanism : Mechanism
    trials : int
        Releases of each input.
    steps : int, optional
        The length of a release. By default it grows, up to 512, until the pair is nearly as far
        apart as the sensitivity allows.
    confidence : float
    budget : Budget, optional
        The claim to test; the mechanism's own by default.
    rng : int or numpy.random.Generator, optional
        Makes the audit repeatable. By default it exercises the secure generator.

    Returns
    -------
    Audit

    Examples
    --------
    >>> total = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, count=10)
    >>> mechanism = dpc.output_perturbation(total, dpc.Budget(2, 0.01))
    >>> dpc.audit(mechanism, trials=500, rng=0).passed
    True
    >>> dpc.audit(mechanism, trials=500, budget=dpc.Budget(0.5, 0.01), rng=0).passed
    False
    """
    if not isinstance(mechanism, Mechanism):
        raise TypeError(f"mechanism must be a Mechanism, got {type(mechanism).__name__}")
    trials, confidence = whole("trials", trials, least=10), real("confidence", confidence)
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, got {confidence}")
    claim = mechanism.budget if budget is None else checked_budget(budget)
    generator = None if rng is None else generator_from(rng)

    index, pair = _target(mechanism, None if steps is None else whole("steps", steps))
    runs = [_runner(mechanism, index, readings) for readings in pair[:2]]
    # Under one seed the noise cancels, which leaves the shift to look for.
    centre, moved = (run(RandomBits(np.random.default_rng(0))) for run in runs)
    weights, bits = _matched_filter(mechanism, shift := moved - centre), RandomBits(generator)

    def scores_of(count: int) -> Array:
        return np.array(
            [[np.vdot(weights, run(bits) - centre) for _ in range(count)] for run in runs]
        )

    pilot, scores = scores_of(_PILOT_TRIALS)[0], scores_of(trials)
    # Thresholds come from other trials than those they are tested on.
    offsets = np.append(_THRESHOLDS * pilot.std(), np.vdot(weights, shift) / 2)
    epsilon, mu = _lower_bounds(scores, pilot.mean() + offsets, claim.delta, confidence)
    return Audit(epsilon, mu, confidence, claim, index, pair[:2], scores)


def _target(mechanism: Mechanism, steps: int | None) -> tuple[int, Pair]:
    """The query that is easiest to attack, and its pair."""
    queries, channel = mechanism.queries, mechanism._channel
    per_step = sum(query.count * len(query.signal_labels) for query in queries)
    most = channel.most_steps
    if not mechanism.local:
        entries = channel.width * len(queries[0].labels)
        most = min(most, _MOST_READINGS // per_step, int((_MOST_ENTRIES / entries) ** 0.5))
    if (steps or 1) > most:
        raise ValueError(
            f"this mechanism can be audited over at most {most} steps; lower steps, or audit "
            "the same filters with a smaller count, on which the noise does not depend"
        )
    for length in [steps] if steps else sorted({min(length, most) for length in (32, 128, 512)}):
        pairs = [
            worst_pair(query, source.prefilter, length)
            for query, source in zip(queries, channel.sources, strict=True)
        ]
        index = int(np.argmax([pair.distance for pair in pairs]))
        if pairs[index].distance > 0.98 * mechanism.sensitivity:
            break
    return index, pairs[index]


def _runner(mechanism: Mechanism, index: int, readings: Array) -> Callable[[Any], Array]:
    """Releases in which one participant of query `index` has `readings`, and all others zeros."""
    if mechanism.local:
        return lambda rng: mechanism.device(index, rng=rng).release(readings[None]).y
    steps, known = readings.shape[1], len(mechanism._pipeline.input_labels)
    data = [np.zeros((query.count, len(query.signal_labels), steps)) for query in mechanism.queries]
    data[index][0] = readings
    given: Any = data if len(data) > 1 else data[0]
    inputs = np.zeros((known, steps)) if known else None
    return lambda rng: mechanism.release(given, rng=rng, inputs=inputs).y


def _matched_filter(mechanism: Mechanism, shift: Array) -> Array:
    """The weights of the likelihood-ratio test for `shift`, in the release's coloured noise."""
    if mechanism.local:
        return shift
    (outputs, steps), width = shift.shape, mechanism._channel.width
    post: Any = mechanism._pipeline.post
    state, colouring = np.zeros((len(post.system.A), 0)), np.zeros((outputs, steps, steps * width))
    for step, (A, B, C, D) in enumerate(itertools.islice(post.systems(), steps)):
        colouring[:, step, : (step + 1) * width] = np.hstack([C @ state, D[:, :width]])
        state = np.hstack([A @ state, B[:, :width]])
    whitening = np.linalg.pinv(colouring.reshape(outputs * steps, -1), rtol=1e-9)
    return (whitening.T @ (whitening @ shift.ravel())).reshape(shift.shape)


def _lower_bounds(
    scores: Array, thresholds: Array, delta: float, confidence: float
) -> tuple[float, float]:
    """Bounds on epsilon and mu from the rates above each threshold, all holding at once."""
    trials, risk = scores.shape[1], (1 - confidence) / (2 * len(thresholds))
    alarms, hits = (scores[:, None] > thresholds[:, None]).sum(axis=2)

    def least_rate(count: Array) -> Array:
        return np.where(count > 0, betaincinv(np.maximum(count, 1), trials - count + 1, risk), 0)

    hit_rate, alarm_rate = least_rate(hits), 1 - least_rate(trials - alarms)
    epsilon = np.log(np.maximum((hit_rate - delta) / alarm_rate, 1).max())
    return float(epsilon), float(np.max(ndtri(hit_rate) - ndtri(alarm_rate), initial=0))
