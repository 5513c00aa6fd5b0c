"""Aggregate the participants, add noise, then filter (Degue and Le Ny, arXiv:1707.08919)."""

import math
from typing import Any

from ..core.budget import Budget
from ..core.checks import flag
from ..core.errors import DesignError
from ..mechanism import Mechanism
from ..queries import StateQuery, as_queries


def two_stage(
    queries: Any,
    budget: Budget,
    *,
    method: str = "auto",
    solver: str | None = None,
    predictor: bool = False,
    horizon: int | None = None,
) -> Mechanism:
    """A trusted aggregator mixes the signals, adds noise, and then filters."""
    query, *others = as_queries(queries)
    if others or len(query.adjacency.directions) > 1:
        raise DesignError("two_stage needs one query with one signal; use dpc.input_perturbation")
    if isinstance(query, StateQuery):
        postfilter: Any = "predictor" if flag("predictor", predictor) else "kalman"
    elif flag("predictor", predictor):
        raise ValueError("predictor=True needs the model of a StateQuery; a filter runs as given")
    else:
        postfilter = query.matrices
    mechanism = Mechanism(queries, budget, 1, postfilter, horizon=horizon, name="two-stage")
    if not math.isfinite(mechanism.mse):
        raise DesignError("the error of two-stage grows without bound; give a horizon")
    return mechanism
