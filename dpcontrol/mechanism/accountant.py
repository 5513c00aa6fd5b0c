"""One budget, spent over many releases."""

import contextlib
import datetime
import math
import numbers
import os
import secrets
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NoReturn, Protocol, runtime_checkable

import control as ct

from ..core.budget import Budget, checked_budget
from ..core.calibration import gaussian, laplace
from ..core.checks import finite_array, real, whole
from ..core.composition import (
    budget_within,
    cost_of,
    float_above,
    mu_of,
    pure_limit,
)
from ..core.errors import BudgetExceededError, PrivateRefusalError
from ..core.noise.bits import RandomBits, Seed
from ..core.process import ProcessLock
from ..runtime.disk import FilePath
from ..runtime.stream import Stream
from .curve import PrivacyCurve
from .ledger import Charge, Entry, JournalLedger, Ledger
from .mechanism import Mechanism

_FORKED = (
    "this accountant is a copy made by a fork, and would spend the same budget twice; "
    "charge the release in the parent process, or open an accountant with journal= in each"
)


@runtime_checkable
class Controller(Protocol):
    """What `private_lqg` returns. All that it sends is computed from one release of `mechanism`."""

    mechanism: Mechanism
    controller: ct.StateSpace

    def stream(self, *, rng: Any = None) -> Stream: ...


class Accountant(PrivacyCurve):
    """Keeps all releases about the same participants within one total budget.

    Gaussian releases compose exactly, even if each is chosen after seeing those before it::

        mu**2 = mu_1**2 + mu_2**2 + ...

    A pure release is charged its own `mu`. If the total budget is pure, epsilons add instead, and
    Gaussian releases are refused. The total covers a change that is within the bound of every
    query charged.

    Parameters
    ----------
    budget : Budget
        The guarantee for all releases together.
    spent_mu : float
        The `mu` of an earlier accountant, to go on after a restart.
    spent_epsilon : float
        In place of `spent_mu` if the budget is pure: the earlier accountant's `spent`.
    journal : str or path-like, optional
        A file that keeps the charges across restarts, and that several processes may share. It is
        made if it is not there, and may be a stream's journal too.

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

    def __init__(
        self,
        budget: Budget,
        *,
        spent_mu: float = 0.0,
        spent_epsilon: float = 0.0,
        journal: FilePath | None = None,
    ) -> None:
        self._budget = checked_budget(budget)
        mu, epsilon = _amount("spent_mu", spent_mu), _amount("spent_epsilon", spent_epsilon)
        if mu if budget.pure else epsilon:
            given = "spent_mu" if budget.pure else "spent_epsilon"
            raise ValueError(
                f"{given} does not say how much of a budget with delta = {budget.delta:g} is left; "
                f"restart with {self._restart()}"
            )
        exact = Budget(budget.epsilon, budget.delta)
        self._limit = pure_limit(budget) if budget.pure else cost_of(exact)
        self._lock = ProcessLock(BudgetExceededError, _FORKED)
        self._ledger = Ledger() if journal is None else JournalLedger(journal, budget)
        if cost := epsilon or mu**2:
            with self._ledger.opened():
                if (key := f"earlier {cost}") not in self._ledger.entries:
                    charge = Charge(
                        _now(), "earlier releases", self._epsilon_of(cost), budget.delta
                    )
                    self._ledger.add(Entry(charge, cost, key))

    @property
    def charges(self) -> list[Charge]:
        """What has been charged, oldest first: each a named tuple (time, what, epsilon, delta)."""
        with self._lock.held(), self._ledger.opened(writing=False):
            return [entry.charge for entry in self._ledger.entries.values()]

    @property
    def _spent(self) -> Fraction:
        """The costs so far: squares of mu, or epsilons if the budget is pure."""
        if not isinstance(self._ledger, JournalLedger):
            return self._ledger.total
        with self._lock.held(), self._ledger.opened(writing=False):
            return self._ledger.total

    def _epsilon_of(self, cost: Fraction) -> float:
        if self._budget.pure:
            return float_above(cost)
        return gaussian.epsilon_at(self._budget.delta, mu=mu_of(cost))

    @property
    def budget(self) -> Budget:  # type: ignore[override]
        """The guarantee for all releases together."""
        return self._budget

    @property
    def mu(self) -> float:  # type: ignore[override]
        """The releases so far are together mu-Gaussian differentially private."""
        return laplace.mu_of(self._pure_epsilon) if self._budget.pure else mu_of(self._spent)

    @property
    def _pure_epsilon(self) -> float:
        total = float_above(spent := self._spent)
        return min(total, self._budget.epsilon) if spent <= self._limit else total

    @property
    def spent(self) -> float:
        """The epsilon of the releases so far, at the budget's delta."""
        return float(self.epsilon_at(self._budget.delta))

    @property
    def remaining(self) -> Budget | None:
        """The largest budget for one more release, or None if nothing is left."""
        if not self._spent:
            return self._budget
        return budget_within(self._left(), self._budget)

    def split(self, shares: int | Sequence[float]) -> list[Budget]:
        """Divide what is left among several releases. This spends nothing.

        Parameters
        ----------
        shares : int or list of float
            The number of equal parts, or a weight for each part. The variance of a part's
            noise is inversely proportional to its weight; for a pure budget, its standard
            deviation is.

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
            if (part := budget_within(unit * weight, self._budget)) is None:
                raise BudgetExceededError(f"too little is left to split: {self._status()}")
            parts[weight] = part
        return [parts[weight] for weight in weights]

    def spend(self, release: Mechanism | Controller | Budget, *, note: str | None = None) -> None:
        """Charge one release made elsewhere, or raise `BudgetExceededError` and charge nothing.

        A `Budget` stands for noise calibrated to it, as in `gaussian_mechanism` and `choose_clip`:
        Laplace noise if it is pure, and otherwise Gaussian. `note` says what it was for.
        """
        self._charge(release, note, "spent elsewhere")

    def release(
        self,
        mechanism: Mechanism,
        data: Any,
        *,
        rng: Seed = None,
        note: str | None = None,
        **options: Any,
    ) -> ct.TimeResponseData:
        """Charge and run ``mechanism.release(data, rng=rng, **options)``.

        A call that is refused for its arguments, its shape or its gaps costs nothing. A refusal
        that depends on what the query hides, such as passing `max_count`, has told something and
        stays charged. So does a call that fails after the noise is drawn.
        """
        if isinstance(mechanism, Controller):
            raise TypeError("a controller runs live, so use accountant.stream(controller)")
        bits = RandomBits.from_argument(rng)
        with self._paying_for(mechanism, bits, note, "a release"):
            return mechanism.release(data, rng=bits, **options)  # type: ignore[arg-type]

    def stream(
        self,
        mechanism: Mechanism | Controller,
        *,
        rng: Seed = None,
        note: str | None = None,
        **options: Any,
    ) -> Stream:
        """Charge and start the stream of a mechanism or a controller.

        That is one release, however long it runs. A stream with a ``journal=`` is charged once,
        however often it is opened. One that is resumed from a checkpoint has been paid for, so
        resume it through the mechanism itself.
        """
        bits: Any = RandomBits.from_argument(rng)
        if options.get("journal") is None:
            with self._paying_for(mechanism, bits, note, "a stream"):
                return mechanism.stream(rng=bits, **options)
        # Opening draws no noise, and tells which release this is.
        stream = _checked(mechanism).stream(rng=bits, **options)
        name = os.path.basename(options["journal"])
        self._charge(mechanism, note, f"the stream of {name}", stream._release_key)
        return stream

    def _left(self) -> Fraction:
        """What can still be divided. The crumbs that the parts of a split leave do not count."""
        whole = Fraction(self._budget.epsilon) if self._budget.pure else self._limit
        left = whole - self._spent
        return left if left > whole / 10**8 else Fraction(0)

    @contextlib.contextmanager
    def _paying_for(
        self, mechanism: Mechanism | Controller, bits: RandomBits, note: str | None, how: str
    ) -> Iterator[None]:
        """Charge first, so that nothing can spend the same part meanwhile."""
        key = self._charge(_checked(mechanism), note, how)
        try:
            yield
        except Exception as error:
            if not (bits.used or isinstance(error, PrivateRefusalError)):
                with self._lock.held(), self._ledger.opened():
                    self._ledger.refund(key)
            raise

    def _cost(self, release: Mechanism | Budget) -> Fraction:
        if not isinstance(release, Mechanism | Budget):
            raise TypeError(
                f"can charge a Mechanism, a controller or a Budget, got {type(release).__name__}"
            )
        budget = release.budget if isinstance(release, Mechanism) else release
        if self._budget.pure:
            if not budget.pure:
                raise BudgetExceededError(
                    f"this release has Gaussian noise and delta = {budget.delta:.4g}, which no "
                    "budget with delta = 0 can pay for; design it for Budget(epsilon, 0), or give "
                    "the accountant a delta"
                )
            return Fraction(budget.epsilon)
        if isinstance(release, Mechanism) and not budget.pure:
            return (Fraction(release.sensitivity) / Fraction(release.sigma)) ** 2
        return cost_of(budget)

    def _charge(
        self,
        release: Mechanism | Controller | Budget,
        note: str | None,
        how: str,
        key: str | None = None,
    ) -> str:
        """Returns the charge's key. A `key` that has been charged before costs nothing more."""
        if isinstance(release, Controller):
            controls = ", ".join(release.controller.output_labels)
            note = f"{controls} by private LQG: {how}" if note is None else note
            release = release.mechanism
        cost, key = self._cost(release), key or secrets.token_hex(16)
        budget = release.budget if isinstance(release, Mechanism) else release
        if note is None and isinstance(release, Mechanism):
            note = f"{', '.join(release.queries[0].labels)} by {release.name}: {how}"
        charge = Charge(_now(), how if note is None else str(note), budget.epsilon, budget.delta)
        with self._lock.held(), self._ledger.opened():
            if key in self._ledger.entries:
                return key
            if self._ledger.total + cost <= self._limit:
                self._ledger.add(Entry(charge, cost, key))
                return key
        price = f"epsilon = {float(cost):.4g}" if self._budget.pure else f"mu = {mu_of(cost):.4g}"
        raise BudgetExceededError(
            f"this release, with {price}, would overspend: "
            f"{self._status()}; design it for what remains, or for a part from split"
        )

    def _status(self) -> str:
        return (
            f"epsilon = {self.spent:.4g} of {self._budget.epsilon:.4g} is spent at delta = "
            f"{self._budget.delta:.4g}"
        ) + ("" if self._budget.pure else f" (mu = {self.mu:.4g} of {mu_of(self._limit):.4g})")

    def _restart(self) -> str:
        spent = "spent_epsilon=accountant.spent" if self._budget.pure else "spent_mu=accountant.mu"
        return f"Accountant(budget, {spent})"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a copy of an accountant would spend the same budget twice; "
            f"to go on after a restart, give it journal=, or use {self._restart()}"
        )

    def __repr__(self) -> str:
        return f"<Accountant: {self._status()}>"


def _checked(mechanism: Mechanism | Controller) -> Mechanism | Controller:
    if not isinstance(mechanism, Mechanism | Controller):
        raise TypeError(f"mechanism must be a Mechanism, got {type(mechanism).__name__}")
    return mechanism


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def _amount(name: str, value: float) -> Fraction:
    amount = real(name, value)
    if not 0 <= amount < math.inf:
        raise ValueError(f"{name} must be finite and not negative, got {amount}")
    return Fraction(amount)
