"""The trade-off between estimation error and sensitivity."""

from dataclasses import dataclass

import control as ct
import numpy as np
from matplotlib.axes import Axes

from ..core.budget import Budget, checked_budget
from ..core.checks import Array, frozen, whole
from ..data.plots import control_plot, drawing
from ..queries import Queries
from ..synthesis.h2hinf.all_filters import frontier, noise_weight
from ..synthesis.h2hinf.designer import state_queries


@dataclass(frozen=True, eq=False)
class TradeoffCurve:
    """Filters that each have the least estimation error for their sensitivity.

    Attributes
    ----------
    sensitivity : ndarray
        A proved bound for each filter, increasing. The last is the Kalman filter's.
    estimation_error : ndarray
        Each filter's mean squared error before privacy noise, decreasing.
    mse : ndarray or None
        With the noise that the budget needs; None if no budget was given.
    labels : tuple of str
        The published signals.
    """

    sensitivity: Array
    estimation_error: Array
    mse: Array | None
    labels: tuple[str, ...]

    def plot(self, ax: Axes | None = None, *, unit: str = "units of the output") -> ct.ControlPlot:
        """Draw the root mean squared error against the sensitivity, which are both in `unit`."""
        x, error = self.sensitivity, np.sqrt(self.estimation_error)
        with drawing(ax) as axes:
            axes.plot(x, error, ".-", label="before privacy noise")
            if self.mse is not None:
                total, best = np.sqrt(self.mse), self.mse.argmin()
                axes.plot(x, total, ".-", label="with privacy noise")
                axes.plot(x[best], total[best], "k*", markersize=11, label="least error")
            axes.plot(x[-1], error[-1], "ks", fillstyle="none", label="Kalman filter")
            axes.set_ylim(bottom=0)
            axes.set_xlabel(f"Sensitivity [{unit}]")
            axes.set_ylabel(f"RMSE of {', '.join(self.labels)} [{unit}]")
        return control_plot(axes)


def tradeoff_curve(
    queries: Queries, budget: Budget | None = None, *, points: int = 12
) -> TradeoffCurve:
    """The least estimation error of output perturbation at each sensitivity.

    The curve does not depend on the budget, which only picks a point on it. It uses no data.

    Parameters
    ----------
    queries : StateQuery or list of StateQuery
    budget : Budget, optional
        Also give the total error, and include the filter that is best for this budget.
    points : int
        How many filters to design. Those that another beats on both counts are left out.

    Returns
    -------
    TradeoffCurve
        With the arrays `sensitivity`, `estimation_error` and `mse`, and a `plot` method.

    See Also
    --------
    h2hinf_synthesis : The mechanism at one point of the curve.

    Examples
    --------
    >>> query = dpc.StateQuery(ct.ss(0.9, [[1, 0]], 1, [[0, 1]], dt=1), 1, bound=5, count=10)
    >>> curve = dpc.tradeoff_curve(query, dpc.Budget(1, 0.05), points=5)
    >>> print(f"{curve.mse.min():.1f}, and {curve.mse[-1]:.1f} for the Kalman filter")
    26.5, and 45.0 for the Kalman filter
    >>> cplt = curve.plot()
    """
    listed, points = state_queries(queries), whole("points", points, least=2)
    weight = None if budget is None else noise_weight(listed, checked_budget(budget))
    error, sensitivity = map(frozen, np.array(frontier(listed, points, weight)).T)
    mse = None if weight is None else frozen(error + weight * sensitivity**2)
    return TradeoffCurve(sensitivity, error, mse, listed[0].labels)
