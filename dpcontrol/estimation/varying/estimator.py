"""What a mechanism needs of a varying population: its error, its filter and its smoother."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ...core.checks import Array
from ...core.evidence import Evidence
from ...core.systems import Matrices
from ...linear.turnover import CONTRIBUTING, OUTSIDE, PLACES, STAY, WARMING
from ..postfilter import Estimate, Postfilter, Unconverted
from ..smoothing import Step, smooth_steps
from .bank import Bank, with_constant
from .cohorts import Cohort
from .population import Population

_STEPS_TO_SETTLE = 16 * STAY


class VaryingEstimator(Unconverted):
    """`steady` is the estimator that this one would be if no one came or went."""

    def __init__(self, population: Population, steady: Postfilter, predictor: bool) -> None:
        self.postprocessor, self._population = Bank(population, predictor), population
        self._steady = steady
        self.mse = self._predicted_error(steady.steady_system.D.shape[1])

    @property
    def caveats(self) -> list[str]:
        return [f"that is if each stays for about {STAY} steps; std follows who is there"]

    @property
    def steady_system(self) -> Matrices:
        return self._steady.steady_system

    def settling_steps(self) -> float:
        return self._steady.settling_steps()

    def _predicted_error(self, width: int) -> float:
        bank, cohorts = self.postprocessor, self._population.cohorts
        known = max(cohort.plant.Bu.shape[1] for cohort in cohorts)
        channel, inputs = np.split(np.zeros((width + known, _STEPS_TO_SETTLE)), [width])
        evidence = Evidence(channel, inputs, flows=tuple(map(_usual_flows, cohorts)))
        start = bank.start()
        estimate, _ = bank.run(start._replace(guesses=start.guesses[:1]), evidence)
        return float(np.sum(estimate.std[:, _STEPS_TO_SETTLE // 2 :] ** 2, axis=0).mean())

    def _smooth_and_go_on(self, evidence: Evidence, future: Array) -> Estimate:
        """By the likeliest guess. After the last step, no one comes or goes."""
        guesses = self.postprocessor.run(self.postprocessor.start(), evidence)[1].guesses
        scatter = max(guesses, key=lambda guess: guess.score).scatter
        # One more step, because the smoother's steps end with a move, and ours begin with one.
        extra = future.shape[1] + 1
        later = evidence._replace(
            channel=np.pad(evidence.channel, [(0, 0), (0, extra)]),
            inputs=np.pad(np.hstack([evidence.inputs, future]), [(0, 0), (0, 1)]),
        )
        flows = [np.pad(each, [(0, extra), (0, 0), (0, 0)]) for each in evidence.flows or ()]
        empty: list[bool] = []
        moves = self._moves(with_constant(later), flows, scatter, evidence.channel.shape[1], empty)
        first = next(moves)
        steps = (
            seen._replace(A=move.A, Q=move.Q, drive=move.drive)
            for seen, move in itertools.pairwise(itertools.chain([first], moves))
        )
        prior = self._population.prior.mapped(first.A)
        values, variance = smooth_steps(steps, first.drive, prior, first.Q)
        return Estimate(values, np.where(empty[:-1], np.inf, np.sqrt(variance)))

    def _moves(
        self, signals: Array, flows: Sequence[Array], scatter: float, seen: int, empty: list[bool]
    ) -> Iterator[Step]:
        """Steps that move first, of which the first `seen` are measured. Also fills `empty`."""
        population, sizes = self._population, self.postprocessor.start().sizes
        spreads = population.no_spreads()
        for span in self.postprocessor.spans(0, signals.shape[1]):
            traffic = population.traffic(sizes, [each[span] for each in flows])
            A, Q, drive, H, reading, L, noise, _ = population.dynamics(traffic, scatter, spreads)
            sizes = [each[-1] for each in traffic.sizes]
            empty += traffic.empty.tolist()
            for at, now in enumerate(signals[:, span].T):
                rows = slice(None if span.start + at < seen else 0)
                push, R = drive[at % len(drive)] @ now, np.diag(noise[rows])
                yield Step(
                    A[at], Q[at], push, H[0, rows], R, reading[0, rows] @ now, L[at % len(L)]
                )


def _usual_flows(cohort: Cohort) -> Array:
    """The expected number of participants, who are replaced at an even rate."""
    rate, lags = cohort.expected / max(STAY, 4 * cohort.lags), cohort.lags
    replaced = np.diff(np.floor(rate * np.arange(_STEPS_TO_SETTLE)))
    flows = np.zeros((_STEPS_TO_SETTLE, PLACES, PLACES))
    flows[0, OUTSIDE, CONTRIBUTING] = cohort.expected
    flows[1:, OUTSIDE, WARMING if lags else CONTRIBUTING] = replaced
    flows[1:, CONTRIBUTING, OUTSIDE] = replaced
    if lags:
        flows[1 + lags :, WARMING, CONTRIBUTING] = replaced[:-lags]
    return flows
