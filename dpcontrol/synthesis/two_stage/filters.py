"""Filter queries as an aggregation problem, and its solution as a pair of filters.

The postfilter undoes the aggregation and then applies each query's filter, so that without noise
the release is exactly what was asked for.
"""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from ...core.checks import Array
from ...core.errors import DesignError
from ...core.systems import Matrices, connected
from ...linear.algebra import fingerprint, gramian_factor, h2_squared, summed
from ...progress import Progress
from ...queries import FilterQuery, NonlinearQuery
from ..floors import events_factor
from . import fixed_point
from .problem import Design, StaticProposal, merged, require_at_most, split_columns
from .sdp import MOST_SDP_SIZE, solve_filter_sdp

Query = FilterQuery | NonlinearQuery

# Limits that keep a design to minutes.
MOST_STATES = 1000
MOST_SIGNALS = 1000
MOST_SIGNALS_EACH = 300
_DEPENDENT = 1e-11  # A combination of the filters that is this much smaller than another is zero.


def propose(
    queries: Sequence[Query],
    multiplier: float,
    progress: Progress,
    *,
    horizon: int | None,
    pure: bool,
    use_sdp: bool,
    solver: str | None,
) -> StaticProposal:
    """Aggregation matrices and their postfilters; `multiplier` is the budget's."""

    def bound_of(query: Query) -> float:
        return query.adjacency.bound * events_factor(query, pure, horizon)

    groups, places = merged(queries, _identity)
    # Equal filters are summed, and the noise that hides the largest change hides them all.
    kinds = [max(group, key=bound_of) for group in groups]
    bounds = list(map(bound_of, kinds))
    widths = [kind.matrices.D.shape[1] for kind in kinds]
    if widths == [1]:
        return _plain_sum(kinds[0], len(queries), multiplier * bounds[0], horizon)
    _check_size(kinds, use_sdp)
    whole = summed([kind.matrices for kind in kinds])
    factor, inverse = _factor(whole, horizon)
    units = multiplier * np.repeat(bounds, widths)
    T = factor * units

    def design(mixing: Array) -> Design:
        mixing = mixing / np.linalg.norm(mixing @ factor, axis=0).max()
        prefilters = split_columns(mixing @ factor, widths)
        unmixing = np.linalg.inv(mixing)
        undo = inverse @ unmixing
        postfilter = whole._replace(B=whole.B @ undo, D=whole.D @ undo)
        noise = multiplier * max(map(_sensitivity, kinds, bounds, prefilters))
        error = float(noise * np.linalg.norm(unmixing)) ** 2
        return Design([prefilters[place] for place in places], postfilter, error)

    # A norm between 1 and 2 is no harder to protect than 2, and no easier than 1.
    easiest = _blocks(widths, [kind.adjacency.norm < 2 for kind in kinds])
    hardest = _blocks(widths, [kind.adjacency.norm == 1 for kind in kinds])
    mixing, bound = fixed_point.minimise(T, easiest, progress)
    mixings = [solve_filter_sdp(T, easiest, solver) if use_sdp else mixing]
    if hardest != easiest:
        mixings.append(
            solve_filter_sdp(T, hardest, solver)
            if use_sdp
            else fixed_point.minimise(T, hardest, progress)[0]
        )
    designs = sorted(map(design, mixings), key=lambda design: design.error)
    return StaticProposal(designs, bound, float(np.vdot(T, T)))


def _plain_sum(kind: Query, queries: int, sigma: float, horizon: int | None) -> StaticProposal:
    """With one signal there is nothing to choose."""
    error = sigma**2 * h2_squared(kind.matrices, horizon)
    if not error < math.inf:
        raise _unbounded()
    return StaticProposal([Design([np.eye(1)] * queries, kind.matrices, error)], error, error)


def _identity(query: Query) -> Hashable:
    A, B, C, D = query.matrices
    # All norms agree on the gain of a static prefilter with one input.
    return fingerprint(A, B, C, D), query.adjacency.norm if D.shape[1] > 1 else 2


def _check_size(kinds: Sequence[Query], use_sdp: bool) -> None:
    states = sum(len(kind.matrices.A) for kind in kinds)
    widths = [kind.matrices.D.shape[1] for kind in kinds]
    require_at_most(MOST_STATES, states, "states over all different filters")
    require_at_most(MOST_SIGNALS, sum(widths), "signals over all different filters")
    require_at_most(MOST_SIGNALS_EACH, max(widths), "signals in one query")
    if use_sdp:
        what = "signals with method='sdp'"
        require_at_most(MOST_SDP_SIZE // 2, sum(widths), what, "method='auto'")


def _factor(system: Matrices, horizon: int | None) -> tuple[Array, Array]:
    """Independent rows T with ``|T X|_F`` the H2 norm of ``system X``, and a right inverse."""
    A, B, C, D = connected(system)
    reach = gramian_factor(A.T, C.T, None if horizon is None else horizon - 1)
    if reach is None:
        raise _unbounded()
    responses = np.vstack([reach.T @ B, D])
    lengths = np.linalg.norm(responses, axis=0)
    if not lengths.any():
        raise DesignError("the filters are all zero, so there is nothing to publish")
    lengths[lengths == 0] = lengths.max()
    _, sizes, axes = np.linalg.svd(responses / lengths, full_matrices=False)
    kept = sizes > _DEPENDENT * sizes[0]
    sizes, axes = sizes[kept, None], axes[kept]
    return sizes * axes * lengths, (axes / sizes / lengths).T


def _unbounded() -> DesignError:
    return DesignError(
        "the error of two-stage grows without bound, because a filter is not stable; give a "
        "horizon for a running total"
    )


def _blocks(widths: Sequence[int], apart: Sequence[bool]) -> list[int]:
    """In the l1 norm the worst change is to a single signal, so each is a block of its own."""
    return [
        size
        for width, is_apart in zip(widths, apart, strict=True)
        for size in ([1] * width if is_apart else [width])
    ]


def _sensitivity(query: Query, bound: float, prefilter: Array) -> float:
    """An estimate of what the core will certify."""
    share = 2 / query.adjacency.norm - 1
    column, peak = np.linalg.norm(prefilter, axis=0).max(), np.linalg.norm(prefilter, 2)
    return float(bound * column**share * peak ** (1 - share))
