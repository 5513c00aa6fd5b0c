"""The (epsilon, delta) curve of a mechanism, or of all that an accountant has paid for."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb

from ..core.balls import above, precision
from ..core.budget import Budget, checked_delta
from ..core.calibration import gaussian, laplace
from ..core.checks import Array, finite_array, real, whole


class PrivacyCurve:
    """The curve of Gaussian noise with this `mu`; for a pure budget, that of Laplace noise."""

    budget: Budget
    mu: float

    @property
    def _pure_epsilon(self) -> float:
        """The epsilon at delta = 0, if the budget is pure."""
        return self.budget.epsilon

    def delta_at(
        self, epsilon: Any, *, deviation: float = 1, group: int = 1, window: Any = None
    ) -> Any:
        """The least delta that holds at `epsilon`: the whole privacy curve.

        Parameters
        ----------
        epsilon : float or array_like
            Zero or more.
        deviation : float
            For a change this many times the query's bound; at least 1.
        group : int
            For this many participants changing at once.
        window : int, str or timedelta, optional
            For a mechanism of a `SeriesQuery` with a window: what is left of the guarantee for all
            that a participant does over this longer time, such as ``"365D"``, or so many steps.

        Returns
        -------
        float or ndarray
            Rounded up.
        """
        points, shift = finite_array("epsilon", epsilon), self._shift(deviation, group, window)
        if (points < 0).any():
            raise ValueError(f"epsilon must not be negative, got {epsilon}")
        if self.budget.pure or not shift:
            return _mapped(lambda point: laplace.delta_at(point, pure_epsilon=shift), points)
        return _mapped(lambda point: gaussian.delta_at(point, sensitivity=shift), points)

    def epsilon_at(
        self, delta: Any, *, deviation: float = 1, group: int = 1, window: Any = None
    ) -> Any:
        """The least epsilon that holds at `delta`, rounded up; the inverse of `delta_at`.

        `delta` may be 0 only if the budget is pure.
        """
        points, shift = finite_array("delta", delta), self._shift(deviation, group, window)
        for point in points.ravel().tolist():
            checked_delta(point, or_zero=self.budget.pure)
        if self.budget.pure:
            return _mapped(lambda point: laplace.epsilon_at(point, pure_epsilon=shift), points)
        return _mapped(lambda point: gaussian.epsilon_at(point, mu=shift), points)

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
        if self.budget.pure:
            return dp_accounting.LaplaceDpEvent(math.nextafter(1 / self._pure_epsilon, 0))
        return dp_accounting.GaussianDpEvent(math.nextafter(1 / self.mu, 0))

    def _shift(self, deviation: float, group: int, window: Any) -> float:
        """The change in units of the noise: mu, or a pure epsilon. Both are in proportion to it."""
        if not 1 <= real("deviation", deviation) < math.inf:
            raise ValueError(f"deviation is a multiple of the bound, at least 1; got {deviation}")
        single = self._pure_epsilon if self.budget.pure else self.mu
        times = Fraction(1) if window is None else self._windows_in(window)
        with precision():
            # In l1 the steps' changes add up, and in l2 their squares do.
            longer = arb(times.numerator) / times.denominator
            longer = longer if self.budget.pure else longer.sqrt()
            return above(arb(single) * float(deviation) * whole("group", group) * longer)

    def _windows_in(self, window: Any) -> Fraction:
        """How many times as many steps `window` has as are hidden; at least 1."""
        raise ValueError("window= is for a mechanism; ask each one that was charged")


def _mapped(function: Callable[[float], float], points: Array) -> Any:
    values = np.array([function(point) for point in points.ravel().tolist()])
    return values.reshape(points.shape) if points.ndim else float(values[0])
