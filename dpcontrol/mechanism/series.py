"""Checking the filters of a `SeriesQuery`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import finite_array
from ..core.systems import Matrices, checked_matrices, static

LEARNED = "learned"


def series_filters(
    queries: Sequence[Any], prefilters: Any, postfilter: Any
) -> tuple[tuple[Matrices, ...], Matrices | str, float | bool]:
    """The prefilter may only scale each signal. All filtering follows the noise, and is learned."""
    (query,) = queries
    if not (postfilter is None or (isinstance(postfilter, str) and postfilter == LEARNED)):
        raise ValueError("a SeriesQuery learns its postfilter, so leave postfilter out")
    if type(prefilters) in (list, tuple) and len(prefilters) == 1:
        (prefilters,) = prefilters
    is_system = all(hasattr(prefilters, name) for name in "AD")
    gains = finite_array("prefilters", prefilters.D if is_system else prefilters)
    gains = gains * np.eye(query.width) if gains.size == 1 else gains
    is_scaling = gains.shape == (query.width,) * 2 and (np.sign(gains) == np.eye(query.width)).all()
    if not is_scaling or (is_system and len(prefilters.A)):
        raise ValueError(
            "prefilters of a SeriesQuery must be a positive number, or a positive diagonal matrix "
            f"of size {query.width}"
        )
    return (checked_matrices(static(gains), "prefilters"),), LEARNED, query.dt
