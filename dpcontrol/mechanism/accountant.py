"""One budget, spent over many releases."""

import contextlib
import math
import numbers
import os
import threading
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NoReturn

import control as ct

from ..core.budget import Budget, checked_budget
from ..core.checks import finite_array, real, whole
from ..core.composition import budget_within, cost_of, mu_of
from ..core.errors import BudgetExceededError
from ..runtime.stream import Stream
from .curve import PrivacyCurve
from .mechanism import Mechanism


class Accountant(PrivacyCurve):
    """Keeps all releases about the same participants within one total budget.

    Gaussian releases compose exactly, even if each is chosen after seeing those before it::

        mu**2 = mu_1**2 + mu_2**2 + ...

    The total covers a change that is within the bound of every query charged.

    Parameters
    ----------
    budget : Budget
        The guarantee for all releases together.
    spent_mu : float
        The `mu` of an earlier accountant, to go on after a restart.

    Examples
    --------
    >>> accountant = dpc.Accountant(dpc.Budget(1, 1e-5))
    >>> quarters = accountant.split(4)
    >>> round(quarters[0].epsilon, 2)
    0.47
    >>> total = dpc.FilterQuery(ct.tf(1, 1, dt=True), bound=1, count=10)
    >>> for quarter in quarters:
    ...     released = accountant.release(dpc.design(total, quarter), np.ones((10, 90)))
    >>> round(accountant.spent, 6)
    1.0
    """

    def __init__(self, budget: Budget, *, spent_mu: float = 0.0) -> None:
        self._budget = checked_budget(budget)
        spent_mu = real("spent_mu", spent_mu)
        if not 0 <= spent_mu < math.inf:
            raise ValueError(f"spent_mu must be finite and not negative, got {spent_mu}")
        self._limit = cost_of(Budget(budget.epsilon, budget.delta))
        self._spent = Fraction(spent_mu) ** 2
        self._lock, self._process = threading.Lock(), os.getpid()

    @property
    def budget(self) -> Budget:
        """The guarantee for all releases together."""
        return self._budget

    @property
    def mu(self) -> float:  # type: ignore[override]
        """The releases so far are together mu-Gaussian differentially private."""
        return mu_of(self._spent)

    @property
    def spent(self) -> float:
        """The epsilon of the releases so far, at the budget's delta."""
        return float(self.epsilon_at(self._budget.delta))

    @property
    def remaining(self) -> Budget | None:
        """The largest budget for one more release, or None if nothing is left."""
        if not self._spent:
            return self._budget
        return budget_within(self._left(), self._budget.delta)

    def split(self, shares: int | Sequence[float]) -> list[Budget]:
        """Divide what is left among several releases. This spends nothing.

        Parameters
        ----------
        shares : int or list of float
            The number of equal parts, or a weight for each part. The variance of a part's
            noise is inversely proportional to its weight.

        Returns
        -------
        list of Budget
        """
        if isinstance(shares, numbers.Real):
            weights = [Fraction(1)] * whole("shares", shares)
        else:
            given = finite_array("shares", shares)
            if given.ndim != 1 or not given.size or not (given > 0).all():
                raise ValueError(f"shares must be a count or positive weights, got {shares!r}")
            weights = [Fraction(weight) for weight in given.tolist()]
        unit = self._left() / sum(weights)
        parts = {}
        for weight in set(weights):
            if (part := budget_within(unit * weight, self._budget.delta)) is None:
                raise BudgetExceededError(f"too little is left to split: {self._status()}")
            parts[weight] = part
        return [parts[weight] for weight in weights]

    def spend(self, release: Mechanism | Budget) -> None:
        """Charge one release made elsewhere, or raise `BudgetExceededError` and charge nothing.

        A `Budget` stands for Gaussian noise calibrated to it, as in `gaussian_mechanism`.
        """
        self._charge(release)

    def release(self, mechanism: Mechanism, data: Any, **options: Any) -> ct.TimeResponseData:
        """Charge and run ``mechanism.release(data, **options)``. Refused data costs nothing."""
        with self._paying_for(mechanism):
            return mechanism.release(data, **options)

    def stream(self, mechanism: Mechanism, **options: Any) -> Stream:
        """Charge and start ``mechanism.stream(**options)``: one release, however long it runs.

        A resumed stream has been paid for, so resume it through the mechanism itself.
        """
        with self._paying_for(mechanism):
            return mechanism.stream(**options)

    def _left(self) -> Fraction:
        """What can still be divided. The crumbs that the parts of a split leave do not count."""
        left = self._limit - self._spent
        return left if left > self._limit / 10**8 else Fraction(0)

    @contextlib.contextmanager
    def _paying_for(self, mechanism: Mechanism) -> Iterator[None]:
        """Charge first, so that nothing can spend the same part meanwhile; refund on failure."""
        cost = self._charge(mechanism)
        try:
            yield
        except Exception:
            with self._lock:
                self._spent -= cost
            raise

    def _charge(self, release: Mechanism | Budget) -> Fraction:
        if isinstance(release, Mechanism):
            cost = (Fraction(release.sensitivity) / Fraction(release.sigma)) ** 2
        elif isinstance(release, Budget):
            cost = cost_of(release)
        else:
            raise TypeError(f"can charge a Mechanism or a Budget, got {type(release).__name__}")
        if os.getpid() != self._process:
            raise BudgetExceededError(
                "this accountant is a copy made by a fork, and would spend the same budget twice; "
                "charge the release in the parent process, with spend"
            )
        with self._lock:
            if self._spent + cost > self._limit:
                raise BudgetExceededError(
                    f"this release, with mu = {mu_of(cost):.4g}, would overspend: "
                    f"{self._status()}; design it for what remains, or for a part from split"
                )
            self._spent += cost
        return cost

    def _status(self) -> str:
        return (
            f"epsilon = {self.spent:.4g} of {self._budget.epsilon:.4g} is spent at delta = "
            f"{self._budget.delta:.4g} (mu = {self.mu:.4g} of {mu_of(self._limit):.4g})"
        )

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a copy of an accountant would spend the same budget twice; "
            "to go on after a restart, use Accountant(budget, spent_mu=accountant.mu)"
        )

    def __repr__(self) -> str:
        return f"<Accountant: {self._status()}>"
