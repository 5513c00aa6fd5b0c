"""A `SeriesQuery` has nothing to design: it is summed, noise is added, and the rest is learned."""

from ..core.budget import Budget, checked_budget
from ..mechanism import Mechanism
from ..queries import Queries, SeriesQuery, as_queries


def series_mechanism(
    queries: Queries,
    budget: Budget,
    name: str,
    horizon: int | None,
    *,
    local: bool = False,
    servers: int | None = None,
) -> Mechanism:
    query: SeriesQuery = as_queries(queries)[0]
    prefilter = query._prefilter(checked_budget(budget).pure)
    return Mechanism(
        queries, budget, prefilter, local=local, horizon=horizon, servers=servers, name=name
    )
