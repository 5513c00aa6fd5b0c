"""The (epsilon, delta) curve of anything that is mu-Gaussian differentially private."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import arb

from ..core.balls import above, precision
from ..core.budget import checked_delta
from ..core.calibration.gaussian import delta_at, epsilon_at
from ..core.checks import Array, finite_array, real, whole


class PrivacyCurve:
    """What follows from `mu`."""

    mu: float

    def delta_at(self, epsilon: Any, *, deviation: float = 1, group: int = 1) -> Any:
        """The least delta that holds at `epsilon`: the whole privacy curve.

        Parameters
        ----------
        epsilon : float or array_like
            Zero or more.
        deviation : float
            For a change this many times the query's bound; at least 1.
        group : int
            For this many participants changing at once.

        Returns
        -------
        float or ndarray
            Rounded up.
        """
        points, mu = finite_array("epsilon", epsilon), self._mu_for(deviation, group)
        if (points < 0).any():
            raise ValueError(f"epsilon must not be negative, got {epsilon}")
        return _mapped(lambda point: delta_at(point, sensitivity=mu) if mu else 0.0, points)

    def epsilon_at(self, delta: Any, *, deviation: float = 1, group: int = 1) -> Any:
        """The least epsilon that holds at `delta`, rounded up; the inverse of `delta_at`."""
        points, mu = finite_array("delta", delta), self._mu_for(deviation, group)
        return _mapped(lambda point: epsilon_at(checked_delta(point), mu=mu), points)

    def dp_event(self) -> Any:
        """The same guarantee as an event for the accountants of ``dp_accounting``.

        It already covers replacing a participant's signal by an adjacent one, so keep those
        accountants at their default neighbouring relation.
        """
        try:
            import dp_accounting
        except ImportError as error:
            raise ImportError("dp_event needs dp-accounting: pip install dp-accounting") from error
        if not self.mu:
            return dp_accounting.NoOpDpEvent()
        return dp_accounting.GaussianDpEvent(math.nextafter(1 / self.mu, 0))

    def _mu_for(self, deviation: float, group: int) -> float:
        if not 1 <= real("deviation", deviation) < math.inf:
            raise ValueError(f"deviation is a multiple of the bound, at least 1; got {deviation}")
        with precision():
            return above(arb(self.mu) * float(deviation) * whole("group", group))


def _mapped(function: Callable[[float], float], points: Array) -> Any:
    values = np.array([function(point) for point in points.ravel().tolist()])
    return values.reshape(points.shape) if points.ndim else float(values[0])
