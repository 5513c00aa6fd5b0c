"""Testing a mechanism's guarantee by trying to tell two adjacent data sets apart."""

from collections.abc import Callable
from dataclasses import dataclass

import control as ct
import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtr, ndtri

from ..core.budget import Budget, checked_budget
from ..core.checks import Array, real, whole
from ..core.composition import cost_of, mu_of
from ..core.noise.bits import RandomBits, Seed, generator_from
from ..data.plots import control_plot, drawing
from ..mechanism import Mechanism
from ..progress import Progress
from .attack import Route, easiest_target, routes_to

_CENTRING_TRIALS = 400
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
        The attacker's statistic, as (2, trials), on the route that showed most.
    routes : tuple of str
        What was attacked: "release", and before it any "device" or "server".
    """

    epsilon: float
    mu: float
    confidence: float
    budget: Budget
    query: int
    pair: tuple[Array, Array]
    scores: Array
    routes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Whether the evidence is within the claim. A pass is no proof."""
        return self.epsilon <= self.budget.epsilon and self.mu <= _most_mu(self.budget)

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
            if not self.budget.pure:
                gaussian = ndtr(ndtri(rates) + _most_mu(self.budget))
                axes.plot(rates, gaussian, "--", color="gray", label="limit for its Gaussian noise")
            hits = 1 - np.searchsorted(second, first) / trials
            axes.plot(1 - np.arange(trials) / trials, hits, label=f"attack, {trials} trials each")
            axes.set(xlabel="False alarms [fraction of trials]", ylabel="Hits [fraction of trials]")
        return control_plot(axes)

    def __repr__(self) -> str:
        return (
            f"Audit {'passed' if self.passed else 'FAILED'}: with {100 * self.confidence:g}% "
            f"confidence, epsilon >= {self.epsilon:.3g} (claimed {self.budget.epsilon:.3g}) "
            f"and mu >= {self.mu:.3g} (claimed {_most_mu(self.budget):.3g})"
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

    Both inputs are released many times. The attacker sees the noisy channel of `release`. Where
    there are devices, they also see what one sends, or all that the servers hold but one's noise.
    A likelihood ratio guesses which input was used, and Clopper-Pearson intervals turn its hit
    rates into bounds. The inputs are made up, so no budget is spent.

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
        way_out = "; audit its .mechanism" if hasattr(mechanism, "mechanism") else ""
        raise TypeError(f"mechanism must be a Mechanism, got {type(mechanism).__name__}{way_out}")
    trials, confidence = whole("trials", trials, least=10), real("confidence", confidence)
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must be between 0 and 1, got {confidence}")
    claim = mechanism.budget if budget is None else checked_budget(budget)
    generator = None if rng is None else generator_from(rng)

    with Progress("audit"):
        target = easiest_target(mechanism, None if steps is None else whole("steps", steps))
        routes = routes_to(mechanism, target, trials)
        scored = [_scores(route, mechanism.budget.pure, RandomBits(generator)) for route in routes]
    each = 1 - (1 - confidence) / len(routes)
    bounds = np.array([_lower_bounds(*found, claim.delta, each) for found in scored])
    (epsilon, mu), worst = bounds.max(axis=0).tolist(), int(bounds[:, 1].argmax())
    names = tuple(route.name for route in routes)
    return Audit(
        epsilon, mu, confidence, claim, target.query, target.pair[:2], scored[worst][0], names
    )


def _scores(route: Route, pure: bool, bits: RandomBits) -> tuple[Array, Array]:
    """The attacker's (2, trials) scores, and the thresholds at which to test them."""
    views, trials = route.views, route.trials
    # Under one seed the noise cancels, which leaves the shift to look for.
    noisy, moved = (view(RandomBits(np.random.default_rng(0))) for view in views)
    # Laplace noise is told apart best around its centre, which only the runs can show.
    centring = min(_CENTRING_TRIALS, trials) if pure else 1
    centre = np.median([views[0](bits) for _ in range(centring)], axis=0)
    score = _likelihood_ratio(centre, moved - noisy, pure)

    def scores_of(count: int) -> Array:
        return np.array([[score(view(bits)) for _ in range(count)] for view in views])

    # Thresholds come from other trials than those they are tested on.
    pilot = scores_of(_PILOT_TRIALS)
    offsets = np.append(_THRESHOLDS * pilot[0].std(), np.diff(pilot.mean(axis=1)) / 2)
    return scores_of(trials), pilot[0].mean() + offsets


def _most_mu(budget: Budget) -> float:
    return mu_of(cost_of(budget))


def _likelihood_ratio(centre: Array, shift: Array, pure: bool) -> Callable[[Array], float]:
    """The best statistic for telling whether white noise is about `centre`, or shifted from it."""
    if pure:
        return lambda seen: float(np.sum(np.abs(seen - centre) - np.abs(seen - centre - shift)))
    return lambda seen: float(np.vdot(shift, seen - centre))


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
