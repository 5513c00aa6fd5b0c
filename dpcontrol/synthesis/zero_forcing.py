"""Zero-forcing: part of the filter before the noise, and the rest after it."""

import math
import warnings
from typing import Any

from ..core.budget import Budget, checked_budget
from ..core.checks import whole
from ..core.errors import DesignError
from ..core.systems import connected
from ..mechanism import Mechanism
from ..queries import FilterQuery, as_queries
from .factorization.limits import least_cost
from .factorization.realization import scaled
from .factorization.search import factorizations


def zero_forcing(queries: Any, budget: Budget, *, horizon: int | None = None) -> Mechanism:
    """Split each filter in two, and add the noise in between, where it does least harm."""
    listed, budget = as_queries(queries), checked_budget(budget)
    horizon = None if horizon is None else whole("horizon", horizon)
    if not all(isinstance(query, FilterQuery) and query.norm == 1 for query in listed):
        raise DesignError("zero-forcing is for a FilterQuery with norm=1; use dpc.two_stage")
    filters = [scaled(connected(query.matrices), query.bound) for query in listed]
    with warnings.catch_warnings(action="ignore"):
        found, least = factorizations(filters, horizon), least_cost(filters, horizon)
    for _, before, after in found:
        try:
            mechanism = Mechanism(
                queries,
                budget,
                [scaled(each, 1 / query.bound) for each, query in zip(before, listed, strict=True)],
                after,
                horizon=horizon,
                name="zero-forcing",
                lower_bound=least and least * budget.noise_multiplier**2,
            )
        except DesignError:
            continue
        if math.isfinite(mechanism.mse):
            return mechanism
    raise DesignError("the filter is not stable; give a horizon for a running total")
