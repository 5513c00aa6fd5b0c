"""State queries as an aggregation problem, and its solution as prefilters."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from ...core.checks import Array
from ...core.errors import DesignError
from ...linear.algebra import block_diagonal, fingerprint
from ...progress import Progress
from ...queries import StateQuery
from . import interior_point
from .kalman_error import KalmanError
from .kinds import Kind, kind_of, unmixed
from .problem import Design, Proposal, merged, require_at_most, split_columns
from .sdp import MOST_SDP_SIZE, solve_state_sdp

MOST_STATES = 400
MOST_SIGNALS = 300
MOST_PAIRS = 1000
MOST_LISTED_STATES = 2000


def propose(
    queries: Sequence[StateQuery],
    multiplier: float,
    progress: Progress,
    *,
    predictor: bool,
    use_sdp: bool,
    solver: str | None,
) -> Proposal:
    """Aggregation matrices for a Kalman postfilter; `multiplier` is the budget's."""
    groups, owners = merged(queries, _identity)
    _check_size(queries, [group[0] for group in groups], use_sdp)
    solve = partial(_solve, multiplier=multiplier, progress=progress, predictor=predictor)
    if use_sdp and len(groups) > 1:
        return solve(groups, owners, sdp=partial(solve_state_sdp, solver=solver))
    proposal = solve(groups, owners)

    # It is often best to sum kinds that differ only in their noise. The direct method can only
    # approach that, with faint rows that keep the differences between them in the filter.
    pools, owners = merged(queries, _identity_without_noise)
    if len(pools) < len(groups):
        pooled = solve(pools, owners).designs[0]
        proposal.designs.insert(int(pooled.error > proposal.designs[0].error), pooled)
    return proposal


def _solve(
    groups: Sequence[Sequence[StateQuery]],
    owners: Sequence[int],
    *,
    multiplier: float,
    progress: Progress,
    predictor: bool,
    sdp: Callable[[KalmanError], tuple[list[Array], float]] | None = None,
) -> Proposal:
    """The proposal when each group of queries is summed. The bound is the direct method's."""
    kinds = [kind_of(group, multiplier) for group in groups]

    def design(D: Array, error: float) -> Design:
        prefilters = _prefilters(kinds, D)
        postfilter = "predictor" if predictor else "kalman"
        return Design([prefilters[owner] for owner in owners], postfilter, error)

    start = None
    if any(len(kind.model.A) for kind in kinds):
        with contextlib.suppress(DesignError, np.linalg.LinAlgError):
            start = unmixed(kinds, predictor)
    if start is None:  # Nothing is uncertain, or the filter is too delicate to tune.
        return Proposal([design(np.eye(sum(len(kind.protected) for kind in kinds)), 0)], 0, 0)
    path, bound = interior_point.minimise(start, progress)
    if sdp:
        progress.update("solving the semidefinite program")
        matrices, error = sdp(start)
        return Proposal([design(D, error) for D in matrices], bound, start.error)
    points = [interior_point.without_idle_rows(path[-1]), *path[::-3]]
    return Proposal([design(point.D, point.error) for point in points], bound, start.error)


def _identity(query: StateQuery) -> Hashable:
    """Queries that agree in this are best summed, since the problem is convex and symmetric."""
    return _identity_without_noise(query), fingerprint(query.model.B, query.model.D)


def _identity_without_noise(query: StateQuery) -> Hashable:
    return query.bound, fingerprint(query.A, query.C, query.L, query.adjacency.deviation)


def _check_size(
    queries: Sequence[StateQuery], distinct: Sequence[StateQuery], use_sdp: bool
) -> None:
    listed = sum(query.nstates for query in queries)
    require_at_most(MOST_LISTED_STATES, listed, "states over all queries")
    measured = sum(query.noutputs for query in distinct)
    require_at_most(MOST_SIGNALS, measured, "signals over all different models")
    if len(distinct) == 1:
        return
    states = sum(query.nstates for query in distinct)
    require_at_most(MOST_STATES, states, "states over all different models")
    blocks = [min(query.adjacency.deviation.shape) for query in distinct]
    pairs = sum(size * (size + 1) // 2 for size in blocks)
    require_at_most(MOST_PAIRS, pairs, "pairs of protected signals that share a model")
    if use_sdp:
        what = "states and signals together with method='sdp'"
        require_at_most(MOST_SDP_SIZE, states + measured, what, "method='auto'")


def _prefilters(kinds: Sequence[Kind], D: Array) -> list[Array]:
    """Each kind's columns of D, above rows of its own for what it need not protect."""
    mixing = split_columns(D, [len(kind.protected) for kind in kinds])
    passed = block_diagonal([kind.open for kind in kinds])
    passing = split_columns(passed, [kind.open.shape[1] for kind in kinds])
    mixed = [columns @ kind.protected for kind, columns in zip(kinds, mixing, strict=True)]
    # Any common factor would do. This one leaves a plain sum, and its noise, in the user's units.
    largest = np.linalg.norm(np.hstack(mixed), axis=0).max()
    return [np.vstack(parts) / largest for parts in zip(mixed, passing, strict=True)]
