"""What accuracy an epsilon buys, and what epsilon an accuracy costs."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.optimize
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from ..core.budget import EPSILON_RANGE, Budget
from ..core.checks import Array, finite_array, frozen, positive
from ..core.errors import DesignError
from ..data.plots import control_plot, drawing
from ..mechanism import Mechanism
from ..progress import Progress
from ..queries import Queries, SeriesQuery, as_queries
from ..synthesis.design import design
from .baseline import baseline_rmse

Designer = Callable[..., Mechanism]
_TOLERANCE = 1e-5
_NOISE_ALONE = (
    "for a SeriesQuery this epsilon reaches rmse with noise alone, whatever the data. Learning "
    "lowers the error of a regular series, so a few times less may do; release public or made-up "
    "data at a smaller epsilon, and look at its std"
)


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    """The result of `error_curve`: the `rmse` at each `epsilon`, and that without privacy.

    With `noise_alone`, as for a series, `rmse` leaves out what learning will gain.
    """

    epsilon: Array
    rmse: Array
    delta: float
    baseline: float
    label: str
    noise_alone: bool = False

    def plot(self, ax: Axes | None = None, *, unit: str = "units of the output") -> ct.ControlPlot:
        """Draw the error against epsilon. Give the same `ax` to overlay several curves."""
        with drawing(ax) as axes:
            if self.baseline and not axes.lines:
                axes.axhline(self.baseline, color="black", linestyle=":", label="no privacy")
            axes.loglog(self.epsilon, self.rmse, marker=".", label=self.label)
            what = "RMSE with noise alone, before learning" if self.noise_alone else "RMSE"
            axes.set(xlabel=f"epsilon (at delta = {self.delta:g})", ylabel=f"{what} [{unit}]")
            low, high = axes.get_ylim()
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter(FormatStrFormatter("%g"))
            if high > 4 * low:
                axes.yaxis.set_minor_formatter(NullFormatter())
        return control_plot(axes)


def error_curve(
    queries: Queries,
    epsilon: ArrayLike | None = None,
    *,
    delta: float,
    designer: Designer = design,
    present: float | None = None,
    **options: object,
) -> ErrorCurve:
    """The predicted error against epsilon, designing anew for each.

    The error is `Mechanism.rmse`, whose square is summed over the outputs. For a `SeriesQuery` it
    counts noise alone: what learning gains depends on the data, and is often a factor of 2 or more.

    Parameters
    ----------
    queries : query or list of queries
    epsilon : array_like, optional
        By default, 13 values from 0.01 to 10.
    delta : float
    designer : callable
        `design` by default.
    present : float
        Only for a series' mean over a private number of participants, which needs it: how many
        you expect at a step, in each group. The error is that of their sum over this number.
    **options
        Passed to the designer, such as ``trusted=False``.

    Returns
    -------
    ErrorCurve

    Examples
    --------
    >>> total = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, count=100)
    >>> curve = dpc.error_curve(total, [0.5, 1, 2], delta=1e-5)
    >>> curve.rmse.round(2)
    array([7.03, 3.73, 1.99])
    >>> plot = curve.plot()
    """
    divisor = _divisor(queries, present)
    points = finite_array("epsilon", np.logspace(-2, 1, 13) if epsilon is None else epsilon)
    if points.ndim != 1 or not points.size:
        raise ValueError(f"epsilon must list one or more values, got shape {points.shape}")
    budgets = [Budget(point, delta) for point in points]
    mechanisms: list[Mechanism] = []
    with Progress("error_curve") as progress:
        for budget in budgets:
            progress.update(f"epsilon {len(mechanisms) + 1} of {len(budgets)}")
            mechanisms.append(designer(queries, budget, **options))
    names = dict.fromkeys(mechanism.name for mechanism in mechanisms)
    rmse = frozen(np.array([mechanism.rmse for mechanism in mechanisms]) / divisor)
    baseline = baseline_rmse(as_queries(queries))
    noise_alone = _series_in(queries) is not None
    label = " or ".join(names) + ", noise alone" * noise_alone
    return ErrorCurve(points, rmse, budgets[0].delta, baseline, label, noise_alone)


def smallest_epsilon(
    queries: Queries,
    rmse: float,
    *,
    delta: float,
    designer: Designer = design,
    present: float | None = None,
    **options: object,
) -> float:
    """The smallest epsilon whose mechanism has a predicted error of at most `rmse`.

    For a `SeriesQuery` that error counts noise alone, so less may do, and a warning says so.

    Parameters
    ----------
    queries : query or list of queries
    rmse : float
        The wanted error.
    delta, designer, present, **options
        As for `error_curve`.

    Returns
    -------
    float
        An epsilon that reaches `rmse`, within 0.01% of the smallest. It is 1e-12, the least that
        a `Budget` takes, if `delta` alone allows so little noise.

    Raises
    ------
    DesignError
        If no epsilon reaches `rmse`.

    Examples
    --------
    >>> total = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, count=100)
    >>> round(dpc.smallest_epsilon(total, rmse=2, delta=1e-5), 2)
    1.99
    """
    divisor = _divisor(queries, present)
    rmse, floor = positive("rmse", rmse), baseline_rmse(as_queries(queries))
    if rmse <= floor:
        raise DesignError(
            f"rmse={rmse:g} is out of reach: even without privacy the error is {floor:.4g}"
        )
    with Progress("smallest_epsilon") as progress:

        def error_at(epsilon: float) -> float:
            progress.update(f"trying {epsilon:.4g}")
            return designer(queries, Budget(epsilon, delta), **options).rmse / divisor

        found = _first_to_reach(rmse, error_at)
    if _series_in(queries):
        warnings.warn(_NOISE_ALONE, stacklevel=2)
    return found


def _series_in(queries: Queries) -> SeriesQuery | None:
    first = as_queries(queries)[0]
    return first if isinstance(first, SeriesQuery) else None


def _divisor(queries: Queries, present: float | None) -> float:
    """What takes `Mechanism.rmse` to the units of the output."""
    series = _series_in(queries)
    if series is None or series.ratio is None:
        if present is not None:
            raise ValueError(
                "present is only for a SeriesQuery's mean over a private number; leave it out"
            )
        return 1.0
    if present is None:
        raise ValueError(
            "the error of this mean depends on how many participants there are, which is private, "
            "so only that of their sum can be predicted; give present=, the number that you "
            "expect at a step" + " in each group" * (series.groups is not None)
        )
    return positive("present", present)


def _first_to_reach(rmse: float, error_at: Callable[[float], float]) -> float:
    reaching = []

    @functools.cache
    def excess(logarithm: float) -> float:
        epsilon = min(max(math.exp(logarithm), EPSILON_RANGE[0]), EPSILON_RANGE[1])
        error = error_at(epsilon)
        if error <= rmse:
            reaching.append(epsilon)
        return error / rmse - 1

    least, most = map(math.log, EPSILON_RANGE)
    low = high = 0.0
    while excess(high) > 0:
        if high >= most:
            raise DesignError(f"rmse={rmse:g} is out of reach for any epsilon up to 1e6")
        low, high = high, 2 * high + 1
    while excess(low) <= 0:
        if low <= least:
            return min(reaching)
        low, high = 2 * low - 1, low
    root = scipy.optimize.brentq(excess, low, high, xtol=_TOLERANCE)
    excess(root + 2 * _TOLERANCE)
    return min(reaching)
