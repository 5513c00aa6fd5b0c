"""Choosing the most accurate mechanism."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..core.budget import Budget, checked_budget
from ..core.certificate import checked_horizon
from ..core.checks import flag
from ..core.errors import DesignError
from ..core.shares import checked_servers
from ..linear.algebra import energy
from ..linear.modes import modes_of
from ..mechanism import Mechanism
from ..progress import Progress
from ..queries import FilterQuery, Queries, Query, SeriesQuery, StateQuery, as_queries
from ..queries.lists import presence_varies
from ..queries.state_parts import kalman_option
from .floors import parts_of
from .h2hinf import optimal_rival
from .inversion import NAME as _INVERSION
from .inversion import plant_inversion
from .perturbation import (
    exact_plants,
    has_finite_gain,
    input_perturbation,
    least_output_error,
    output_perturbation,
)
from .two_stage import two_stage
from .zero_forcing import are_running_totals, least_split_error, zero_forcing

# From the simplest on, which is the order of preference in a tie.
DESIGNERS = _INPUT, _OUTPUT, _TWO_STAGE, _OPTIMAL, _ZERO_FORCING = (
    "input perturbation",
    "output perturbation",
    "two-stage",
    "optimal output perturbation",
    "zero-forcing",
)

# A more involved mechanism has to be better by more than the certificates' own margins.
_TIE = 1 + 1e-6
# A dynamic prefilter is slow to certify, so it is tried only if it may gain this share of the MSE.
_WORTHWHILE = 1e-4
# The MSE, 3% of the RMSE, that is given up for a filter that copes with an unknown start.
_PRICE_OF_A_START = 1.06
# With turnover, which mechanism is best depends on the process noise. If that is only a guess,
# predictions within 1% in RMSE say nothing, and count as equal.
_TIE_OF_GUESSES = 1.02


class Attempt(NamedTuple):
    """A designer's mechanism, or the reason that it has none. Unless it `contends`, it is not of
    the kind that was asked for, and is only shown."""

    name: str
    mechanism: Mechanism | None
    reason: str = ""
    contends: bool = True


def design(
    queries: Queries,
    budget: Budget,
    *,
    trusted: bool = True,
    horizon: int | None = None,
    servers: int | None = None,
) -> Mechanism:
    """The mechanism with the lowest predicted error among those that apply.

    Designers that cannot win are skipped. If one that might have won fails, the description of
    the result says so. Of equally accurate mechanisms, one that needs no trusted aggregator is
    preferred. Where modes that are not stable have an unknown start, a Kalman postfilter is
    preferred to a fixed filter whose RMSE is up to 3% lower. `compare` shows them all.

    If ``Budget(epsilon, 0)`` would give less error, the description says so. It is not taken
    unasked, because an `Accountant` charges more for it.

    Parameters
    ----------
    queries : query or list of queries
        One for each kind of participant.
    budget : Budget
    trusted : bool
        Whether an aggregator may see the raw signals. If not, each participant adds the noise,
        unless there are `servers`.
    horizon : int, optional
        The most steps to run. A filter whose error grows, such as a running total, needs it.
    servers : int, optional
        So many servers sum shares of the signals, and each adds the full noise. No one sees a raw
        signal, and the guarantee holds while any one of them is honest. Two are usual. The queries
        need a finite `clip`.

    Returns
    -------
    Mechanism

    Raises
    ------
    DesignError
        With each designer's reason, if none applies.

    Examples
    --------
    >>> car = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1)
    >>> mean_speed = dpc.StateQuery(car, [[0, 1 / 200]], private=[0], bound=100, count=200)
    >>> mechanism = dpc.design(mean_speed, dpc.Budget(np.log(3), 0.05))
    >>> mechanism.name, round(mechanism.rmse, 3)
    ('two-stage', 0.137)
    """
    best = _most_accurate(queries, budget, trusted, horizon, servers)
    pure = pure_alternative(queries, budget, trusted, horizon, servers)
    if pure is None or pure.mse * _TIE >= best.mse:
        return best
    remark = (
        f"Budget({budget.epsilon:.4g}, 0) would have less error, an RMSE of {pure.rmse:.4g}, but "
        "an Accountant charges more for it"
    )
    return best._noting(**{"pure budget": remark})


def pure_alternative(
    queries: Queries, budget: Budget, trusted: bool, horizon: int | None, servers: int | None
) -> Mechanism | None:
    """The best mechanism with the same epsilon and no delta, if there is such another."""
    if budget.pure or not all(map(_is_bounded_in_l1, as_queries(queries))):
        return None
    try:
        return _most_accurate(queries, Budget(budget.epsilon, 0), trusted, horizon, servers)
    except ValueError:
        return None


def _is_bounded_in_l1(query: Any) -> bool:
    if isinstance(query, SeriesQuery) and query.window is not None:
        return True
    return not isinstance(query, StateQuery) and query.norm == 1


def _most_accurate(
    queries: Queries, budget: Budget, trusted: bool, horizon: int | None, servers: int | None
) -> Mechanism:
    contest = Contest(queries, budget, trusted, horizon, servers)
    if servers is not None:
        return two_stage(queries, budget, horizon=horizon, servers=servers)
    with Progress("design"):
        order = [_TWO_STAGE, _ZERO_FORCING, _OUTPUT, _OPTIMAL]
        for name in [_INPUT, *order] if contest.has_one_sender() else [*order, _INPUT]:
            if contest.obstacle(name) or contest.may_win(name):
                contest.enter(name, only_to_win=True)
        if _INVERSION in contest.designers:
            contest.enter(_INVERSION)
        best = best_of(contest.attempts())
        if budget.pure and best.name == _ZERO_FORCING:  # Earlier releases did not try it.
            others = [each for each in contest.attempts() if each.name != _ZERO_FORCING]
            best = best._succeeding(partial(best_of, others))
        left_out = {
            f"{name} was left out": reason
            for name, mechanism, reason, _ in contest.attempts()
            if mechanism is None and not contest.obstacle(name) and contest.may_win(name)
        }
    return best._noting(**left_out) if left_out else best


def best_of(tried: Sequence[Attempt]) -> Mechanism:
    found = [attempt.mechanism for attempt in tried if attempt.mechanism and attempt.contends]
    if not found:
        reasons = "".join(
            f"\n  {attempt.name}: {attempt.reason}" for attempt in tried if attempt.reason
        )
        raise DesignError(f"no mechanism applies:{reasons}")
    costs = list(map(_cost, found))
    first = found[0].queries[0]
    is_guess = isinstance(first, StateQuery) and first.adapt and first.presence == "varying"
    most = min(costs) * (_TIE_OF_GUESSES if is_guess else _TIE)
    return next(each for each, cost in zip(found, costs, strict=True) if cost <= most)


def _cost(mechanism: Mechanism) -> float:
    has_kalman = isinstance(mechanism._plan.postfilter, str)
    return mechanism.mse * (1 if has_kalman else _handicap(mechanism.queries))


def _handicap(queries: Sequence[Query]) -> float:
    """The factor on the error of a fixed filter, which takes long to forget a wrong start."""
    starts_anywhere = any(
        query.plant.unknown_start and modes_of(query.model).lasting.size
        for query in queries
        if isinstance(query, StateQuery)
    )
    return _PRICE_OF_A_START if starts_anywhere else 1.0


class Contest:
    """The designers' attempts at one problem, and what those show of the other designers."""

    def __init__(
        self,
        queries: Queries,
        budget: Budget,
        trusted: bool,
        horizon: int | None,
        servers: int | None,
    ) -> None:
        self._given, self._queries = queries, as_queries(queries)
        self._budget, self._trusted = checked_budget(budget), flag("trusted", trusted)
        self._horizon = checked_horizon(horizon)
        self._servers = None if servers is None else checked_servers(servers)
        self._tried: dict[str, Attempt] = {}
        self.designers = [*DESIGNERS, *[_INVERSION] * bool(exact_plants(self._queries))]

    def attempts(self) -> list[Attempt]:
        return [self._tried[name] for name in self.designers if name in self._tried]

    def obstacle(self, name: str) -> str:
        """Why a designer is not for this kind of problem, if it is not."""
        queries, first = self._queries, self._queries[0]
        if name == _INVERSION:
            if any(query.owners is not None for query in queries):
                return "does not take owners"
            if option := kalman_option(queries):
                return f"does not take {option}"
            return "cannot run on servers, which only sum" if self._servers else ""
        if not has_finite_gain(queries):
            return "needs a finite gain from private_inputs to the readings"
        if (self._servers or not self._trusted) and name != _INPUT:
            return "" if self._servers and name == _TWO_STAGE else "needs a trusted aggregator"
        if name == _OUTPUT and first._filters_after_noise:
            return f"is the same as two-stage for a {type(first).__name__}"
        if name == _ZERO_FORCING and not all(
            isinstance(query, FilterQuery) and query.norm == 1 for query in queries
        ):
            return "needs an event stream: a FilterQuery with norm=1"
        if name == _ZERO_FORCING and self._budget.pure and not are_running_totals(queries):
            return "needs a delta above 0, or a running total"
        if not isinstance(first, StateQuery):
            return "needs the model of a StateQuery" if name == _OPTIMAL else ""
        if name in (_OUTPUT, _OPTIMAL) and presence_varies(queries):
            return "needs presence='fixed'"
        if name in (_OUTPUT, _OPTIMAL) and first.adapt:
            return "needs adapt=False"
        if name == _OPTIMAL and any(query.owners is not None for query in queries):
            return "does not take owners"
        if name == _OPTIMAL and exact_plants(queries):
            return "does not take private_inputs with exact_readings"
        return ""

    def enter(self, name: str, only_to_win: bool = False) -> None:
        """Run a designer. With `only_to_win`, it may give up once it is known to lose."""
        if reason := self.obstacle(name):
            self._tried[name] = Attempt(name, None, reason)
            return
        problem, horizon = (self._given, self._budget), self._horizon
        try:
            if name == _OPTIMAL:
                to_beat = self._to_beat() if only_to_win else math.inf
                mechanism = optimal_rival(*problem, horizon, to_beat)
            else:
                designers: dict[str, Callable[..., Mechanism]] = {
                    _INPUT: input_perturbation,
                    _OUTPUT: output_perturbation,
                    _TWO_STAGE: partial(two_stage, servers=self._servers),
                    _ZERO_FORCING: zero_forcing,
                    _INVERSION: partial(plant_inversion, local=not self._trusted),
                }
                mechanism = designers[name](*problem, horizon=horizon)
        except DesignError as error:
            self._tried[name] = Attempt(name, None, str(error))
        else:
            if mechanism is not None:
                self._tried[name] = Attempt(name, mechanism, "", mechanism.servers == self._servers)

    def may_win(self, name: str) -> bool:
        """False only if a designer cannot improve on the mechanisms found so far."""
        if name == _INVERSION or not any(attempt.mechanism for attempt in self._tried.values()):
            return True
        if self._found(_INPUT) and self.has_one_sender():
            return False
        if self._queries[0]._filters_after_noise:
            return False
        if name == _INPUT:
            return not self._sharing_the_noise_pays()
        problem = self._queries, self._budget, self._horizon
        if name == _OUTPUT and not any(len(query.matrices.A) for query in self._queries):
            return least_output_error(*problem) <= self._to_beat() * _TIE
        if self._static_is_best():
            return False
        floor = {_OUTPUT: least_output_error, _ZERO_FORCING: least_split_error}.get(name)
        return floor is None or floor(*problem) < self._to_beat() * (1 - _WORTHWHILE)

    def has_one_sender(self) -> bool:
        """Whether there is one participant, whose own noise is then the best of any mechanism."""
        if isinstance(self._queries[0], SeriesQuery):
            return self._queries[0].most == 1
        if not self._has_one_kind() or self._queries[0].count > 1:
            return False
        deviation = parts_of(self._queries[0])[0].adjacency.deviation
        return bool(np.array_equal(deviation, deviation[0, 0] * np.eye(len(deviation))))

    def _has_one_kind(self) -> bool:
        first, *others = self._queries
        return not others and len(parts_of(first)) == 1 and first.adjacency.norm == 2

    def _static_is_best(self) -> bool:
        """With one kind of participant, any prefilter of bounded H-infinity norm gives a degraded
        copy of the best static one's channel, from which no one learns more."""
        mixed = self._found(_TWO_STAGE)
        if mixed is None or not self._has_one_kind():
            return False
        has_one_signal = len(self._queries[0].signal_labels) == 1
        return has_one_signal or mixed.mse * (1 - _WORTHWHILE) <= (mixed.lower_bound or 0)

    def _sharing_the_noise_pays(self) -> bool:
        """Whether input perturbation, which never beats two-stage, cannot even tie with it.

        It has `count` times the noise power. The error is convex in the inverse of that power, so
        it rises by at least half of what the noise adds to two-stage's.
        """
        mixed = self._found(_TWO_STAGE)
        if mixed is None or min(query.count for query in self._queries) < 2:
            return False
        if not isinstance(self._queries[0], StateQuery):
            return True  # A filter's error is all noise.
        if presence_varies(self._queries):
            return False  # Noise on a reading cancels between its increments, so it may even win.
        (A, B, C, D), width = mixed._postfilter.steady_system, mixed._gate.width
        passed = np.sum(D[:, :width] ** 2) + energy(A, B[:, :width], C)
        return bool(passed * mixed.sigma**2 > _WORTHWHILE * mixed.mse)

    def _found(self, name: str) -> Mechanism | None:
        return self._tried[name].mechanism if name in self._tried else None

    def _to_beat(self) -> float:
        """The error below which a mechanism with a fixed postfilter would win."""
        costs = [_cost(each.mechanism) for each in self._tried.values() if each.mechanism]
        return min(costs, default=math.inf) / _handicap(self._queries)
