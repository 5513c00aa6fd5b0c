"""Learning the size of the process noise from the noisy channel.

A Kalman filter runs for each of `SCALES` times the model's process noise, and each is weighed by
the likelihood of its recent surprises, so that the size may change. Weighing alone would cost
accuracy where the model is right, because strong privacy noise hides the process noise for long.
So the model as given also competes with that whole mixture, over a far longer memory.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.signal

from ...core.checks import Array
from ...core.evidence import Evidence
from ...core.systems import Matrices
from ..mixture import likeliest, log_total, total, weights_of
from ..postfilter import Postfilter, Smoothed
from ..recursion import Report
from ..reporting import ReportingPostfilter, alike_spans, is_lost

# Of the noise's standard deviation. Missing the truth by half a step costs about 1% in RMSE.
SCALES = 2.0 ** np.arange(-6, 7)
AS_GIVEN = 6  # The place of 1 among them.
# What a step keeps of the earlier evidence. Less follows a change sooner, and is more erratic.
_MEMORY = 0.995
# The log-odds that the model as given beats the mixture, before any data. Higher costs less where
# the model is right, and more where it is wrong.
_TRUST = -1.0
_TRUST_MEMORY = 0.9995
# Each weight is multiplied by a power of its scale. Assuming too much noise harms an estimate more
# than assuming too little, and for a band it is the other way round.
_FOR_VALUES, _FOR_BANDS = -0.35, 0.6
_NEGLIGIBLE = 1e-9  # A filter whose weight stays below this is left out of the smoothing.
_ENTRIES_AT_ONCE = 2**18  # Filters times steps times outputs.


class Scores(NamedTuple):
    """Log-likelihoods, in which older steps count less.

    `recent` is each filter's, as (scales, variants). `trust` is that of the model as given, less
    that of the mixture.
    """

    recent: Array
    trust: float


class AdaptivePostfilter(ReportingPostfilter):
    """The weighing. A subclass runs the filters, and its state has their `scores`.

    Attributes
    ----------
    as_given : Postfilter
        The postfilter without adaptation. The predicted error is its.
    doubts : array
        Each scale may have several variants of its filter, which start with these log-weights.
    """

    adapts = True

    def __init__(self, as_given: Postfilter, outputs: int, doubts: Array) -> None:
        self.as_given, self.mse, self.outputs, self.doubts = as_given, as_given.mse, outputs, doubts
        self._longest = _ENTRIES_AT_ONCE // (len(SCALES) * len(doubts) * outputs) + 1

    @abstractmethod
    def _run_filters(self, state: Any, piece: Evidence, *wanted: str) -> tuple[Report, Any]:
        """The filters' reports side by side, ordered by scale and then by variant, and the state
        after them but for its `scores`. The steps are all lost, or all measured."""

    @abstractmethod
    def _smoother(self, state: Any, evidence: Evidence) -> Callable[[int, int, bool], Smoothed]:
        """A function that smooths the block by the filter of a scale and a variant."""

    @property
    def caveats(self) -> list[str]:
        learned = "that is for the model's process noise; std follows the size that is learned"
        return [*self.as_given.caveats, learned]

    @property
    def steady_system(self) -> Matrices:
        return self.as_given.steady_system

    def settling_steps(self) -> float:
        return self.as_given.settling_steps()

    def _no_scores(self) -> Scores:
        return Scores(np.zeros((len(SCALES), len(self.doubts))), 0.0)

    def _checked(self, scores: Scores) -> Scores:
        """Scores from a file."""
        return scores._replace(recent=scores.recent.reshape(len(SCALES), len(self.doubts)))

    def report(self, state: Any, evidence: Evidence, *wanted: str) -> tuple[Report, Any]:
        whole = Report.blank(self.outputs, *evidence.channel.shape, *wanted)
        for span, reports, recent, trust, after in self._scored(state, evidence, *wanted):
            earlier = recent - _likelihoods(reports), trust[:-1]
            before, now = (self._log_weights(*each) for each in (earlier, (recent, trust[1:])))
            report = likeliest(
                reports, *(each.reshape(-1, each.shape[2]) for each in (before, now))
            )
            layers = reports.layers.reshape(*recent.shape[:2], *report.layers.shape)
            report.layers[:2] = self._mixed(layers[:, :, 0], layers[:, :, 1], recent, trust[1:])
            whole.fill(span, report)
            state = after
        return whole, state

    def _scored(
        self, state: Any, evidence: Evidence, *wanted: str
    ) -> Iterator[tuple[slice, Report, Array, Array, Any]]:
        """For each piece of the block: its span, the filters' reports, `recent` after each step,
        `trust` before and after each step, and the state after it."""
        for first, stop in alike_spans(evidence.steps, evidence.lost):
            # An outage neither adds evidence nor makes any fade.
            memory, trust_memory = (1, 1) if is_lost(evidence, first) else (_MEMORY, _TRUST_MEMORY)
            for start in range(first, stop, self._longest):
                span = slice(start, min(start + self._longest, stop))
                piece = evidence.during(span.start, span.stop)
                reports, after = self._run_filters(state, piece, "likelihood", *wanted)
                likelihoods = _likelihoods(reports)
                recent = _faded(likelihoods, state.scores.recent, memory)
                gains = self._lead(recent) - self._lead(recent - likelihoods)
                trust = np.append(
                    state.scores.trust, _faded(gains, state.scores.trust, trust_memory)
                )
                state = after._replace(scores=Scores(recent[..., -1].copy(), float(trust[-1])))
                yield span, reports, recent, trust, state

    def _lead(self, recent: Array) -> Array:
        """The logarithm of the share that the model as given has in the mixture."""
        by_scale = log_total((recent + self.doubts[:, None]).swapaxes(0, 1))
        return by_scale[AS_GIVEN] - log_total(by_scale)

    def _log_weights(self, recent: Array, trust: Array, power: float = _FOR_VALUES) -> Array:
        """The (scales, variants, time) log-weights, up to a constant for each step."""
        scores = recent + self.doubts[:, None] + power * np.log(SCALES)[:, None, None]
        by_scale = log_total(scores.swapaxes(0, 1))
        extra = _TRUST + trust + log_total(by_scale) - by_scale[AS_GIVEN]
        scores[AS_GIVEN] += np.logaddexp(0, extra)
        return scores

    def _mixed(
        self, values: Array, variances: Array, recent: Array, trust: Array
    ) -> tuple[Array, Array]:
        """The (outputs, time) mean and variance, from (scales, variants, outputs, time) ones."""
        scores = self._log_weights(recent, trust)
        weights = weights_of(scores.reshape(-1, 1, scores.shape[2]))
        mean = total(weights * values.reshape(-1, *values.shape[2:]))
        # Among the variants the standard errors are averaged, for the reason in `mixture.mixed`.
        scores = self._log_weights(recent, trust, _FOR_BANDS).swapaxes(0, 1)[:, :, None]
        errors = np.sqrt(variances + (values - mean) ** 2).swapaxes(0, 1)
        return mean, total(weights_of(log_total(scores)) * total(weights_of(scores) * errors) ** 2)

    def smooth(self, state: Any, evidence: Evidence, jointly: bool = False) -> Smoothed:
        """Each scale's smoother is weighed by the evidence on both sides of each step."""
        pieces = [
            (_likelihoods(reports).copy(), recent, trust[-1])
            for _, reports, recent, trust, _ in self._scored(state, evidence)
        ]
        likelihoods, recent = (np.concatenate([each[at] for each in pieces], 2) for at in (0, 1))
        recent += _faded(likelihoods[..., ::-1], 0.0, _MEMORY)[..., ::-1] - likelihoods
        # One variant of each scale is smoothed: the likeliest.
        variants = (recent.mean(axis=2) + self.doubts).argmax(axis=1)
        trust, smoother = pieces[-1][2], self._smoother(state, evidence)
        scores = [
            log_total(self._log_weights(recent, trust, each).swapaxes(0, 1))
            for each in (_FOR_VALUES, _FOR_BANDS)
        ]
        used = np.flatnonzero(np.max([weights_of(each) for each in scores], (0, 2)) > _NEGLIGIBLE)
        found = [smoother(scale, variants[scale], jointly) for scale in used.tolist()]
        values, std = np.stack([each[:2] for each in found], axis=1)
        for_values, for_bands = (weights_of(each[used])[:, None] for each in scores)
        mean, covariance = total(for_values * values), None
        apart = values - mean
        if jointly:
            own = np.array([each.covariance for each in found])
            covariance = total(for_bands[:, None] * (own + apart[:, None] * apart[:, :, None]))
        return Smoothed(mean, np.sqrt(total(for_bands * (std**2 + apart**2))), covariance)


def _likelihoods(reports: Report) -> Array:
    """Each filter's log-likelihood at each step, as (scales, variants, time)."""
    return reports.likelihood.reshape(len(SCALES), -1, reports.summary.shape[2])


def _faded(terms: Array, before: Array | float, memory: float) -> Array:
    """Running sums along the last axis, which go on from `before` and shrink by `memory` a step."""
    start = memory * np.broadcast_to(before, terms.shape[:-1])[..., None]
    return scipy.signal.lfilter([1.0], [1.0, -memory], terms, zi=start)[0]
