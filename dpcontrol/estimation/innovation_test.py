"""Noticing that the noisy channel contradicts the model. This costs no budget.

Under the model, the corrections that a Kalman filter makes to each output are independent and
normal, with known variances. Two sequences are tested: the corrections themselves, and their sums
over spans as long as the filter's memory. The sums show a bias of the size of the error, even where
it is far below the privacy noise, and their spread is about the real error over the predicted one.

Each test is a CUSUM of the likelihood ratio for a larger variance. By Ville's inequality, a run
that starts at step k ever passes log(1 / p) with a chance of at most p. The threshold gives it
p = alpha / (tests (k + 1) (k + 2)), or less, and these add up to alpha over a release of any
length.
"""

from typing import Any

import numpy as np

from ..core.checks import Array, finite_array
from ..core.compiler import kernels

# For each output: a span's sum, variance and length; then for each test its run's evidence, sum of
# squares, samples and start, and its worst run's evidence, mean square and start.
_FIELDS = 17
_WORST = [7, 14]
_START_UP = 3  # A run that begins by this step may come from the initial state.


def fresh_record(outputs: int) -> Array:
    """The state of the tests before the first step."""
    return np.zeros((outputs, _FIELDS))


def record_from(fields: Any, outputs: int) -> Array:
    """The record that a checkpoint holds, or a fresh one if it holds none."""
    if fields is None:
        return fresh_record(outputs)
    return np.array(finite_array("check", fields).reshape(outputs, _FIELDS))


def check(record: Array, corrections: Array, spreads: Array, first: int) -> bool:
    """Update `record`, and say whether it is past a threshold; see `kernels.weigh_corrections`."""
    return bool(kernels("estimation").weigh_corrections(corrections, spreads, first, record))


def alarm_between(before: Array, after: Array, may_adapt: bool = False, causes: str = "") -> str:
    """What to tell the user, if the record passed a threshold for the first time.

    `may_adapt` says that ``adapt=True`` is a way out that the query has not taken. `causes`
    replaces those of a linear model.
    """
    # While the model stays wrong, a live stream asks at every step, so this test must be quick.
    if np.count_nonzero(before.take(_WORST, axis=1)) or not after[:, _WORST].any():
        return ""
    runs = np.vstack([after[:, at : at + 3] for at in _WORST])
    runs = runs[runs[:, 0] > 0]
    factor, since = np.sqrt(runs[:, 1].max()), int(runs[:, 2].min())
    cure = " (adapt=True learns the process noise)" if may_adapt else ""
    causes = causes or (
        f"readings in other units than the model's, noise levels that are too low{cure}, or a "
        "disturbance that all participants share (see shared_inputs=)"
    )
    if since <= _START_UP:
        causes = f"a wrong start (see initial_state= and initial_covariance=), {causes}"
    return (
        f"the noisy channel contradicts the model from step {since} on: the real error is probably "
        f"about {float(f'{factor:.2g}'):g} times the predicted one. Likely causes: {causes}. "
        "Privacy is not affected"
    )
