"""What accuracy an epsilon buys, and what epsilon an accuracy costs."""

import functools
import math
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
from ..queries import Queries, as_queries
from ..synthesis.design import design
from .baseline import baseline_rmse

Designer = Callable[..., Mechanism]
_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class ErrorCurve:
    """The result of `error_curve`: the `rmse` at each `epsilon`, and that without privacy."""

    epsilon: Array
    rmse: Array
    delta: float
    baseline: float
    label: str

    def plot(self, ax: Axes | None = None, *, unit: str = "units of the output") -> ct.ControlPlot:
        """Draw the error against epsilon. Give the same `ax` to overlay several curves."""
        with drawing(ax) as axes:
            if self.baseline and not axes.lines:
                axes.axhline(self.baseline, color="black", linestyle=":", label="no privacy")
            axes.loglog(self.epsilon, self.rmse, marker=".", label=self.label)
            axes.set(xlabel=f"epsilon (at delta = {self.delta:g})", ylabel=f"RMSE [{unit}]")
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
    **options: object,
) -> ErrorCurve:
    """The predicted error against epsilon, designing anew for each.

    Parameters
    ----------
    queries : query or list of queries
    epsilon : array_like, optional
        By default, 13 values from 0.01 to 10.
    delta : float
    designer : callable
        `design` by default.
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
    rmse = frozen(np.array([mechanism.rmse for mechanism in mechanisms]))
    baseline = baseline_rmse(as_queries(queries))
    return ErrorCurve(points, rmse, budgets[0].delta, baseline, " or ".join(names))


def smallest_epsilon(
    queries: Queries, rmse: float, *, delta: float, designer: Designer = design, **options: object
) -> float:
    """The smallest epsilon whose mechanism has a predicted error of at most `rmse`.

    Parameters
    ----------
    queries : query or list of queries
    rmse : float
        The wanted error.
    delta, designer, **options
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
    rmse, floor = positive("rmse", rmse), baseline_rmse(as_queries(queries))
    if rmse <= floor:
        raise DesignError(
            f"rmse={rmse:g} is out of reach: even without privacy the error is {floor:.4g}"
        )
    with Progress("smallest_epsilon") as progress:

        def error_at(epsilon: float) -> float:
            progress.update(f"trying {epsilon:.4g}")
            return designer(queries, Budget(epsilon, delta), **options).rmse

        return _first_to_reach(rmse, error_at)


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
