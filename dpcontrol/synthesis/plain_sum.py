"""For a query that does all its filtering after the noise, there is nothing to design."""

from ..core.budget import Budget, checked_budget
from ..mechanism import Mechanism
from ..queries import Queries, as_queries


def plain_sum(
    queries: Queries,
    budget: Budget,
    name: str,
    horizon: int | None,
    *,
    local: bool = False,
    servers: int | None = None,
) -> Mechanism:
    prefilter = as_queries(queries)[0]._prefilter(checked_budget(budget))
    return Mechanism(
        queries, budget, prefilter, local=local, horizon=horizon, servers=servers, name=name
    )
