"""Choosing the most accurate mechanism."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ..core.budget import Budget, checked_budget
from ..core.channel import checked_horizon
from ..core.checks import flag
from ..core.errors import DesignError
from ..mechanism import Mechanism
from ..queries import Queries, Query, StateQuery, as_queries
from .h2hinf import h2hinf_synthesis
from .perturbation import input_perturbation, output_perturbation
from .two_stage import two_stage
from .zero_forcing import zero_forcing

# A more involved mechanism has to be better by more than the certificates' own margins.
_TIE = 1 + 1e-6


class Attempt(NamedTuple):
    """A designer's mechanism, or the reason that it has none."""

    name: str
    mechanism: Mechanism | None
    reason: str = ""


def design(
    queries: Queries, budget: Budget, *, trusted: bool = True, horizon: int | None = None
) -> Mechanism:
    """The mechanism with the lowest predicted error among those that apply.

    Designers that cannot win are skipped. Of equally accurate mechanisms, one that needs no
    trusted aggregator is preferred. `compare` shows them all.

    Parameters
    ----------
    queries : query or list of queries
        One for each kind of participant.
    budget : Budget
    trusted : bool
        Whether an aggregator may see the raw signals. If not, each participant adds the noise.
    horizon : int, optional
        The most steps to run. A filter whose error grows, such as a running total, needs it.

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
    return best_of(list(attempts(queries, budget, trusted, horizon, only_contenders=True)))


def best_of(tried: Sequence[Attempt]) -> Mechanism:
    found = [attempt.mechanism for attempt in tried if attempt.mechanism is not None]
    if not found:
        reasons = "".join(f"\n  {attempt.name}: {attempt.reason}" for attempt in tried)
        raise DesignError(f"no mechanism applies:{reasons}")
    least = min(mechanism.mse for mechanism in found)
    return next(mechanism for mechanism in found if mechanism.mse <= least * _TIE)


def attempts(
    queries: Queries,
    budget: Budget,
    trusted: bool,
    horizon: int | None,
    only_contenders: bool = False,
) -> Iterator[Attempt]:
    """Run the designers, from the one that needs the least trust on."""
    listed, budget, trusted = as_queries(queries), checked_budget(budget), flag("trusted", trusted)
    horizon = checked_horizon(horizon)
    designers: dict[str, Callable[..., Mechanism]] = {
        "input perturbation": partial(input_perturbation, horizon=horizon),
        "output perturbation": partial(output_perturbation, horizon=horizon),
        "two-stage": partial(two_stage, horizon=horizon),
        "optimal output perturbation": partial(_optimal_output, horizon=horizon),
        "zero-forcing": partial(zero_forcing, horizon=horizon),
    }
    # With one kind of participant, any prefilter of bounded H-infinity norm gives a degraded copy
    # of the best static one's channel, from which no one learns more.
    static_is_best = len(listed) == 1 and listed[0].adjacency.norm == 2
    unbeatable = False
    for name, designer in designers.items():
        if reason := _obstacle(name, listed, trusted):
            yield Attempt(name, None, reason)
        elif not (only_contenders and unbeatable):
            try:
                mechanism = designer(queries, budget)
            except DesignError as error:
                yield Attempt(name, None, str(error))
            else:
                yield Attempt(name, mechanism)
                unbeatable = name == "two-stage" and static_is_best


def _obstacle(name: str, queries: Sequence[Query], trusted: bool) -> str:
    if not trusted and name != "input perturbation":
        return "needs a trusted aggregator"
    if name == "optimal output perturbation" and not isinstance(queries[0], StateQuery):
        return "needs the model of a StateQuery"
    if name == "zero-forcing" and any(query.adjacency.norm != 1 for query in queries):
        return "needs an event stream: a FilterQuery with norm=1"
    return ""


def _optimal_output(queries: Queries, budget: Budget, horizon: int | None) -> Mechanism:
    found = h2hinf_synthesis(queries, budget)
    if horizon is None:
        return found
    return Mechanism(
        queries, budget, found.prefilters, found.postfilter, horizon=horizon, name=found.name
    )
