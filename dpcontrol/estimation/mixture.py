"""One result from several Kalman filters that assume different things, weighed by likelihood."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from ..core.checks import Array
from .recursion import Report

_FARTHEST = 80.0  # No log-weight is further behind, as a weight of zero times ``inf`` is NaN.


def mixed(reports: Sequence[Report], before: Array, after: Array) -> Report:
    """The report of the mixture, given the (filters, time) log-weights before and after each step.

    Its standard error is the filters' mean. The mixture's own variance would be swamped by wide
    filters that are too unlikely to matter to a band.
    """
    if len(reports) == 1:
        return reports[0]
    stacked = side_by_side(reports)
    result, weights = likeliest(stacked, before, after), weights_of(after)[:, None]
    mean, variance = result.layers[:2]
    values, variances = stacked.layers[:, 0], stacked.layers[:, 1]
    mean += total(weights * (values - mean))
    variance[:] = total(weights * np.sqrt(variances + (values - mean) ** 2)) ** 2
    return result


def side_by_side(reports: Sequence[Report]) -> Report:
    """The same arrays, with a first axis for the filters."""
    parts = zip(*reports, strict=True)
    return Report._make(None if each[0] is None else np.array(each) for each in parts)


def likeliest(stacked: Report, before: Array, after: Array) -> Report:
    """At each step the report of the filter that is then the likeliest, without its likelihood.

    That filter's corrections are tested, and its correlations stand for the mixture's. The
    innovations are the mixture's.
    """
    summaries, innovations, covariances = stacked
    chosen, layers = after.argmax(axis=0)[None, None], summaries.shape[1] // 4 * 4
    return Report(
        np.take_along_axis(summaries[:, :layers], chosen, axis=0)[0],
        None if innovations is None else _mixed_innovations(innovations, before),
        None if covariances is None else np.take_along_axis(covariances, chosen[None], axis=0)[0],
    )


def weights_of(scores: Array) -> Array:
    """Weights that add up to 1 over the first axis, from their logarithms plus any constant."""
    weights = np.exp(np.maximum(scores - scores.max(axis=0), -_FARTHEST))
    return weights / total(weights)


def log_total(scores: Array) -> Array:
    """The logarithm of the sum over the first axis, from the logarithms of its terms."""
    best = scores.max(axis=0)
    return best + np.log(total(np.exp(np.maximum(scores - best, -_FARTHEST))))


def total(terms: Array) -> Array:
    """The sum over the first axis, rounded in the same way however many steps the block has."""
    return np.cumsum(terms, axis=0)[-1]


def _mixed_innovations(innovations: Array, scores: Array) -> Array:
    """The unit normal values that are as far out as the measurements are under the mixture."""
    weights, known = (scores - log_total(scores))[:, None], np.nan_to_num(innovations)
    below, above = (log_total(weights + scipy.special.log_ndtr(sign * known)) for sign in (1, -1))
    sizes = -scipy.special.ndtri_exp(np.minimum(below, above))
    return np.where(np.isnan(innovations).any(axis=0), np.nan, np.copysign(sizes, below - above))
