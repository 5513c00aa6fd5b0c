"""Running the Kalman recursion over some steps, and what it tells of each."""

from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...core.compiler import kernels
from .belief import Belief
from .dynamics import Dynamics

_NO_SUMMARY = np.zeros((0, 0))


class History(NamedTuple):
    """What the recursion found at each step. The last three have one step if the gains are fixed.

    Attributes
    ----------
    estimates : (time, outputs, means)
    surprises : (time, measurements, means)
        Each measurement less its prediction from all before it.
    variances : (time, measurements)
        Of the surprises.
    gains : (time, measurements, states)
    cross : (time, outputs, states)
        The covariance of the estimates' errors with the state's.
    """

    estimates: Array
    surprises: Array
    variances: Array
    gains: Array
    cross: Array


class Report(NamedTuple):
    """What a filter finds over a block. The reports of independent filters add up.

    The reports of several filters side by side have a first axis more in each array.

    Attributes
    ----------
    summary : (4 * outputs, time)
        The four `layers`. A further row, if there is one, is each step's log-likelihood.
    innovations : (rows, time), or None
    covariance : (outputs, outputs, time), or None
    """

    summary: Array
    innovations: Array | None = None
    covariance: Array | None = None

    @classmethod
    def blank(cls, outputs: int, rows: int, steps: int, *wanted: str) -> "Report":
        """`wanted` may name "likelihood", "innovations" and "covariance", which all take time."""
        return cls(
            np.zeros((4 * outputs + ("likelihood" in wanted), steps)),
            np.full((rows, steps), np.nan) if "innovations" in wanted else None,
            np.zeros((outputs, outputs, steps)) if "covariance" in wanted else None,
        )

    @property
    def layers(self) -> Array:
        """(4, outputs, time): the estimate and its variance, and then the variance and the value
        of the correction that each step's measurements made to it."""
        *filters, rows, steps = self.summary.shape
        return self.summary[..., : rows // 4 * 4, :].reshape(*filters, 4, rows // 4, steps)

    @property
    def likelihood(self) -> Array:
        return self.summary[..., -1, :]

    def times(self, filters: int) -> "Report":
        """Copies of it, side by side."""
        return Report._make(None if own is None else np.stack([own] * filters) for own in self)

    def during(self, span: slice) -> "Report":
        """A view of some steps."""
        return Report._make(None if own is None else own[..., span] for own in self)

    def fill(self, span: slice, part: "Report") -> None:
        """Take these steps from a report of them alone."""
        for own, found in zip(self, part, strict=True):
            if own is not None:
                own[..., span] = found


def run_recursion(
    dynamics: Dynamics,
    belief: Belief,
    signals: Array,
    *,
    predictor: bool = False,
    settled: bool = False,
    summary: Array = _NO_SUMMARY,
    last_only: bool = False,
) -> tuple[Belief, History]:
    """The belief after the (signals, time) `signals`, and the history of getting there.

    The belief's mean may have several rows. All get the same gains, but only the first sees the
    signals, so that the others show what becomes of an error in the first.

    Parameters
    ----------
    predictor : bool
        Estimate each step from the measurements before it.
    settled : bool
        The covariance no longer changes, so the first step's gains serve for all.
    summary : array, optional
        That of a `Report`, to which this adds.
    last_only : bool
        Keep the history of the last step alone.
    """
    mean, P, X, diffuse = belief.copy()
    means = mean[None] if mean.ndim == 1 else mean
    steps = 1 if last_only else signals.shape[1]
    slots, rows, outputs = 1 if settled else steps, len(dynamics.noise), dynamics.L.shape[1]
    history = History(
        np.empty((steps, outputs, len(means))),
        np.empty((steps, rows, len(means))),
        np.empty((slots, rows)),
        np.empty((slots, rows, len(P))),
        np.empty((slots, outputs, len(P))),
    )
    diffuse = kernels("estimation.recursion").run_kalman(
        *dynamics[:8],
        *(np.ascontiguousarray(signals.T), predictor, settled),
        *(means, P, X, diffuse, summary),
        *history,
    )
    return Belief(mean, P, X, diffuse), history


def add_to_report(
    report: Report,
    dynamics: Dynamics,
    belief: Belief,
    signals: Array,
    predictor: bool,
    settled: bool = False,
) -> Belief:
    """Add what one filter finds to `report`, and return its belief afterwards."""
    summary, innovations, covariance = report
    after, history = run_recursion(
        dynamics,
        belief,
        signals,
        predictor=predictor,
        settled=settled,
        summary=summary,
        last_only=innovations is None and covariance is None,
    )
    if innovations is not None:
        variances = history.variances
        expected = np.where((variances > 0) & (variances < np.inf), variances, np.nan)
        innovations[dynamics.rows] = (history.surprises[:, :, 0] / np.sqrt(expected)).T
    if covariance is not None:
        covariance += (history.cross @ dynamics.L.transpose(0, 2, 1)).T
    return after
