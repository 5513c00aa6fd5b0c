"""One result from several Kalman filters that assume different things, weighed by likelihood."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from ..core.checks import Array
from .recursion import Report

_FARTHEST = 80.0  # No log-weight is further behind, as a weight of zero times ``inf`` is NaN.


def mixed(reports: Sequence[Report], before: Array, after: Array) -> Report:
    """The report of the mixture, given the (filters, time) log-weights before and after each step.

    The innovation test gets the corrections of the likeliest filter.
    """
    if len(reports) == 1:
        return reports[0]
    summaries, outputs = np.array([each.summary for each in reports]), len(reports[0].layers[0])
    likeliest = after.argmax(axis=0)[None, None]
    result = Report(np.take_along_axis(summaries, likeliest, axis=0)[0])
    weights = np.exp(np.maximum(after - after.max(axis=0), -_FARTHEST))[:, None]
    weights /= _total(weights)
    values, variances = summaries[:, :outputs], summaries[:, outputs : 2 * outputs]
    mean, variance = result.layers[:2]
    mean += _total(weights * (values - mean))
    # The mixture's own variance would be swamped by wide filters too unlikely to matter to a band.
    variance[:] = _total(weights * np.sqrt(variances + (values - mean) ** 2)) ** 2
    if reports[0].innovations is not None:
        innovations = np.array([each.innovations for each in reports])
        result = result._replace(innovations=_mixed_innovations(innovations, before))
    if reports[0].covariance is not None:  # Only its correlations are used.
        covariances = np.array([each.covariance for each in reports])
        result = result._replace(covariance=np.take_along_axis(covariances, likeliest[None], 0)[0])
    return result


def log_total(scores: Array) -> Array:
    """The logarithm of the summed weights at each step, from (filters, time) log-weights."""
    best = scores.max(axis=0)
    return best + np.log(_total(np.exp(scores - best)))


def _total(terms: Array) -> Array:
    """The sum over the first axis, rounded in the same way however many steps the block has."""
    return np.cumsum(terms, axis=0)[-1]


def _mixed_innovations(innovations: Array, scores: Array) -> Array:
    """The unit normal values that are as far out as the measurements are under the mixture."""
    weights = (scores - log_total(scores))[:, None]
    known = np.nan_to_num(innovations)
    below, above = (
        scipy.special.logsumexp(weights + scipy.special.log_ndtr(sign * known), axis=0)
        for sign in (1, -1)
    )
    sizes = -scipy.special.ndtri_exp(np.minimum(below, above))
    return np.where(np.isnan(innovations).any(axis=0), np.nan, np.copysign(sizes, below - above))
