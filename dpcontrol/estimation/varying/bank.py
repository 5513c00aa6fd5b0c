"""Kalman filters for a varying population, one for each guess at how much newcomers differ.

No model says how far apart the participants are in a mode that is not stable. The noisy channel
does, by how much it jumps when they come and go, so each guess is weighed by its likelihood.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, finite_array, positive, real
from ...core.evidence import Evidence
from ...linear.turnover import AWAY, CONTRIBUTING, OUTSIDE, PLACES, sizes_after
from ..checking import alarm_between, check, fresh_record, record_from
from ..given import same_array
from ..postfilter import Estimate
from ..tracking import Belief, track
from ..tracking.belief import next_review
from .population import Population, Traffic

# Multiples of the usual scatter. More of them cost time until the channel has ruled them out.
_SCATTERS = (1.0, 0.2, 5.0, 25.0, 125.0, 625.0, 1e4, 1e6)
# A guess starts with the weight scatter ** -_DOUBT. Less widens `std` at the start, and more leaves
# it too narrow for longer where newcomers differ widely.
_DOUBT = 0.4
_RULED_OUT = 20.0  # So far behind the best in log-likelihood, a guess is dropped.
_LEARNING = 1024  # After so many steps that lead shrinks, or close guesses would run for ever.
_CHOOSING = 10  # Steps in which a surprise tells the guesses apart, and is not held against them.
_NO_INCREMENTS = (
    "no participant has yet been present for enough steps in a row to show what is asked for; give "
    "the model the period at which participants report, or bin their rows with timepts="
)
_PATIENCE = 64  # Steps after which that is said.
_ENTRIES_AT_ONCE = 2**18  # Of the steps' matrices.


class Guess(NamedTuple):
    scatter: float
    score: float
    belief: Belief
    spreads: list[Array]


class BankState(NamedTuple):
    """`sizes` are each cohort's numbers by place. Unless `followed`, the guesses know no one."""

    guesses: list[Guess]
    sizes: list[Array]
    record: Array
    followed: bool = True


class Bank:
    def __init__(self, population: Population, predictor: bool) -> None:
        self.population, self._predictor = population, predictor
        self._longest = max(_ENTRIES_AT_ONCE // population.states**2, 1)

    def start(self) -> BankState:
        population, cohorts = self.population, self.population.cohorts
        belief = Belief.at_start(np.zeros(population.states), population.prior, wide=False)
        scatters = _SCATTERS if any(cohort.scatter.any() for cohort in cohorts) else _SCATTERS[:1]
        return BankState(
            [Guess(s, -_DOUBT * np.log(s), belief, population.no_spreads()) for s in scatters],
            [np.zeros(PLACES) for _ in cohorts],
            fresh_record(population.outputs),
        )

    def spans(self, first: int, steps: int) -> Iterator[slice]:
        step = 0
        while step < steps:
            end = min(steps, next_review(first + step) - first, step + self._longest)
            yield slice(step, step := end)

    def run(self, before: BankState, evidence: Evidence) -> tuple[Estimate, BankState]:
        guesses, sizes, record, _ = before
        flows, record, signals = list(evidence.flows or ()), record.copy(), with_constant(evidence)
        if not before.followed:
            flows, sizes = list(map(_all_new, sizes, flows)), [0 * each for each in sizes]
        values, variance = np.empty((2, self.population.outputs, signals.shape[1]))
        alarm = ""
        for span in self.spans(evidence.first, signals.shape[1]):
            traffic = self.population.traffic(sizes, [each[span] for each in flows])
            first, sizes = evidence.first + span.start, [each[-1] for each in traffic.sizes]
            guesses, reports, scores = self._follow(guesses, traffic, signals[:, span])
            values[:, span], variance[:, span], best = _mixed(reports, scores)
            variance[:, span][:, traffic.empty] = np.inf
            best[1][:, self._unchecked(traffic, first, len(guesses) > 1)] = np.inf
            check(record, best[3], best[1:3], first)
            if evidence.first + span.stop == _PATIENCE and _is_starved(guesses[0], sizes):
                alarm = _NO_INCREMENTS
            if evidence.first + span.stop == next_review(first):
                lead = _RULED_OUT * min(1, _LEARNING / next_review(first))
                least = max(guess.score for guess in guesses) - lead
                guesses = [
                    guess._replace(belief=guess.belief.merged())
                    for guess in guesses
                    if not guess.score < least
                ]
        estimate = Estimate(
            values, np.sqrt(variance), alarm or alarm_between(before.record, record)
        )
        return estimate, BankState(guesses, sizes, record)

    def _unchecked(self, traffic: Traffic, first: int, choosing: bool) -> Array:
        """The steps from `first` on whose surprises are not held against the model."""
        skipped = traffic.empty.copy()
        skipped[: max(_CHOOSING - first, 0) if choosing else 0] = True
        for cohort, moves in zip(self.population.cohorts, traffic.flows, strict=True):
            if not cohort.lags and cohort.scatter.any():
                # The channel then jumps by the scatter itself, of which the model says nothing.
                skipped |= moves.any(axis=(1, 2))
        return skipped

    def _follow(
        self, guesses: list[Guess], traffic: Traffic, signals: Array
    ) -> tuple[list[Guess], Array, Array]:
        """The guesses after these steps, their reports, and their (guesses, time) scores."""
        reports = np.zeros((len(guesses), 4, self.population.outputs, signals.shape[1]))
        scores, after = np.zeros((len(guesses), signals.shape[1])), []
        for (scatter, score, belief, spreads), report, fit in zip(
            guesses, reports, scores, strict=True
        ):
            spreads, fit[0] = [spread.copy() for spread in spreads], score
            dynamics = self.population.dynamics(traffic, scatter, spreads)
            weighed = fit if len(guesses) > 1 else fit[:0]
            belief, _ = track(dynamics, belief, signals, self._predictor, report, weighed)
            after.append(Guess(scatter, np.cumsum(fit, out=fit)[-1], belief, spreads))
        return after, reports, scores

    def to_json(self, state: BankState) -> dict[str, Any]:
        guesses = [
            guess._asdict() | {"belief": guess.belief.to_json(), "mean": guess.belief.mean}
            for guess in state.guesses
        ]
        return {
            "coordinates": self._coordinates() if state.followed else [],
            "guesses": guesses,
            "sizes": state.sizes,
            "check": state.record,
        }

    def from_json(self, fields: dict[str, Any], steps: int) -> tuple["Bank", BankState]:
        """If this machine chose other coordinates for the states, the filter starts afresh."""
        start = self.start()
        sizes = list(finite_array("sizes", fields["sizes"]).reshape(len(start.sizes), PLACES))
        record = record_from(fields["check"], self.population.outputs)
        if not same_array(finite_array("coordinates", fields["coordinates"]), self._coordinates()):
            return self, BankState(start.guesses, sizes, record, followed=False)
        guesses = [self._guess_from(entry) for entry in fields["guesses"]]
        if not guesses:
            raise ValueError("it holds no filter")
        return self, BankState(guesses, sizes, record)

    def _guess_from(self, fields: dict[str, Any]) -> Guess:
        mean = finite_array("mean", fields["mean"]).reshape(self.population.states)
        spreads = [
            finite_array("spreads", stored).reshape(own.shape)
            for stored, own in zip(fields["spreads"], self.population.no_spreads(), strict=True)
        ]
        scatter, score = positive("scatter", fields["scatter"]), real("score", fields["score"])
        return Guess(scatter, score, Belief.from_json(fields["belief"], mean), spreads)

    def _coordinates(self) -> Array:
        models = [cohort.plant.model for cohort in self.population.cohorts]
        return np.concatenate([matrix.ravel() for model in models for matrix in model])


def with_constant(evidence: Evidence) -> Array:
    return np.vstack([evidence.channel, evidence.inputs, np.ones(evidence.channel.shape[1])])


def _is_starved(guess: Guess, sizes: list[Array]) -> bool:
    numbers = np.sum(sizes, axis=0)
    return bool(guess.belief.diffuse and numbers[AWAY] and not numbers[CONTRIBUTING])


def _all_new(sizes: Array, flows: Array) -> Array:
    """The same numbers in each place, if everyone had arrived at the first step."""
    restarted = flows.copy()
    restarted[0] = 0
    restarted[0, OUTSIDE, 1:] = sizes_after(sizes, flows[:1])[1, 1:]
    return restarted


def _mixed(reports: Array, scores: Array) -> tuple[Array, Array, Array]:
    """The guesses' mean estimate, their mean deviation squared, and each step's best report."""
    if len(reports) == 1:
        return reports[0, 0], reports[0, 1], reports[0]
    best = np.take_along_axis(reports, scores.argmax(axis=0)[None, None, None], axis=0)[0]
    weights = np.exp(np.maximum(scores - scores.max(axis=0), -4 * _RULED_OUT))[:, None]
    weights /= sum(weights)
    mean = best[0] + sum(weights * (reports[:, 0] - best[0]))
    # The mixture's own variance would be swamped by wide guesses too unlikely to matter to a band.
    deviations = np.sqrt(reports[:, 1] + (reports[:, 0] - mean) ** 2)
    return mean, np.sum(weights * deviations, axis=0) ** 2, best
