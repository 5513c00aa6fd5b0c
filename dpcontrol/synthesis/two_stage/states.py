"""State queries as an aggregation problem, and its solution as prefilters."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from ...core.checks import Array
from ...core.errors import DesignError
from ...linear.algebra import block_diagonal, fingerprint, spectral_radius
from ...progress import Progress
from ...queries import StateQuery
from . import interior_point, many_kinds
from .kalman_error import KalmanError
from .kinds import NEAR_CIRCLE, ParticipantKind, kind_of, unmixed
from .own_rows import LEARNING_SHARE, hides_constants, with_own_rows
from .problem import (
    ELSEWHERE,
    Design,
    MixingSolution,
    StaticProposal,
    merged,
    require_at_most,
    split_columns,
)
from .sdp import MOST_SDP_SIZE, solve_state_sdp

# Limits that keep a design to minutes. The first is set by the postfilter, the others by the
# interior-point method.
MOST_LISTED_STATES = 2000
MOST_STATES = 400
MOST_SIGNALS = 300
MOST_PAIRS = 1000
# Past this many kinds their own method is much the faster, though it leaves a slightly wider gap.
_MANY_KINDS = 50
_CLOSE = 0.01  # With a wider gap than this, the other direct method is tried too.

Sdp = Callable[[KalmanError], tuple[list[Array], float]]


def propose(
    queries: Sequence[StateQuery],
    multiplier: float,
    progress: Progress,
    *,
    predictor: bool,
    use_sdp: bool,
    solver: str | None,
) -> StaticProposal:
    """Aggregation matrices for a Kalman postfilter; `multiplier` is the budget's."""
    listed = sum(len(query.model.A) for query in queries)
    require_at_most(MOST_LISTED_STATES, listed, "states over all queries")
    signals = max(query.noutputs for query in queries)
    require_at_most(MOST_SIGNALS, signals, "signals in one query")
    summing = partial(_summing, multiplier=multiplier, progress=progress, predictor=predictor)
    gaps = any(query.owners is not None for query in queries)
    groups, places = merged(queries, partial(_identity, gaps=gaps))
    if use_sdp:
        return summing(groups, places, sdp=partial(solve_state_sdp, solver=solver))
    proposal = summing(groups, places)

    # It is often best to sum kinds that differ only in their noise. The direct method can only
    # approach that, with faint rows that keep the differences between them in the filter.
    pools, places = merged(queries, partial(_identity_without_noise, gaps=gaps))
    if len(pools) < len(groups):
        pooled = summing(pools, places).designs[0]
        proposal.designs.insert(int(pooled.error > proposal.designs[0].error), pooled)
    return proposal


def _summing(
    groups: Sequence[Sequence[StateQuery]],
    places: Sequence[int],
    *,
    multiplier: float,
    progress: Progress,
    predictor: bool,
    sdp: Sdp | None = None,
) -> StaticProposal:
    """The proposal when each group of queries is summed. `places` has each query's group."""
    kinds = [kind_of(group, multiplier) for group in groups]
    matrices, lower_bound, unmixed_error, _ = _solve(kinds, predictor, progress, sdp)

    def design(D: Array, error: float) -> Design:
        if hides_constants(D, kinds):
            D, error = with_own_rows(D, kinds, LEARNING_SHARE), error / (1 - LEARNING_SHARE)
        prefilters = _prefilters(kinds, D)
        postfilter = "predictor" if predictor else "kalman"
        return Design([prefilters[place] for place in places], postfilter, error)

    return StaticProposal([design(*each) for each in matrices], lower_bound, unmixed_error)


def _solve(
    kinds: Sequence[ParticipantKind], predictor: bool, progress: Progress, sdp: Sdp | None
) -> MixingSolution:
    """Run the methods that suit the size, the faster first, until one closes the gap."""
    jointly = partial(_solve_jointly, kinds, predictor, progress)
    apart = partial(many_kinds.minimise, kinds, predictor, progress)
    if sum(len(kind.blocks) for kind in kinds) == 1:
        return jointly()
    if sdp:
        size = sum(len(kind.model.A) + len(kind.model.C) for kind in kinds)
        what = "states and signals together with method='sdp'"
        require_at_most(MOST_SDP_SIZE, size, what, "method='auto'")
        return jointly(sdp)
    if not many_kinds.affordable_basis(kinds):
        if excess := _excess(kinds):
            raise DesignError(
                f"two_stage takes at most {excess}. It takes more only from a list of small models "
                f"with few published signals; use {ELSEWHERE}"
            )
        return jointly()
    if _excess(kinds):
        return apart()

    found: list[MixingSolution] = []
    for method in (apart, jointly) if len(kinds) > _MANY_KINDS else (jointly, apart):
        with contextlib.suppress(DesignError, np.linalg.LinAlgError):
            found.append(last := method())
            if last.lower_bound > (1 - _CLOSE) * last.matrices[0][1] and not last.are_estimates:
                break
    if not found:
        raise np.linalg.LinAlgError("both direct methods failed")
    matrices = sorted((each for one in found for each in one.matrices), key=lambda each: each[1])
    return max(found, key=lambda one: one.lower_bound)._replace(matrices=matrices)


def _solve_jointly(
    kinds: Sequence[ParticipantKind], predictor: bool, progress: Progress, sdp: Sdp | None = None
) -> MixingSolution:
    """Treat all kinds as one model, at a cost that grows with the cube of its size.

    The `sdp` takes its lower bound from the interior-point method.
    """
    start = None
    if any(len(kind.model.A) for kind in kinds):
        with contextlib.suppress(DesignError, np.linalg.LinAlgError):
            start = unmixed(kinds, predictor)
    if start is None:  # Nothing is uncertain, or the filter is too delicate to tune.
        return MixingSolution([(np.eye(sum(len(kind.protected) for kind in kinds)), 0)], 0, 0)
    path, bound = interior_point.minimise(start, progress)
    if sdp:
        progress.update("solving the semidefinite program")
        matrices, error = sdp(start)
        return MixingSolution([(D, error) for D in matrices], bound, start.error)
    # Earlier points are better conditioned, should the Kalman filter of the last one fail.
    points = [interior_point.without_idle_rows(path[-1]), *path[::-3]]
    return MixingSolution([(point.D, point.error) for point in points], bound, start.error)


def _excess(kinds: Sequence[ParticipantKind]) -> str:
    """The limit, if any, that the kinds exceed as one model."""
    signals, states = np.sum([kind.model.C.shape for kind in kinds], axis=0)
    pairs = sum(size * (size + 1) // 2 for kind in kinds for size in kind.blocks)
    for limit, size, what in (
        (MOST_SIGNALS, signals, "signals"),
        (MOST_STATES, states, "states"),
        (MOST_PAIRS, pairs, "pairs of signals that one person can change together"),
    ):
        if size > limit:
            return f"{limit} {what} over all different models, got {size}"
    return ""


def _identity(query: StateQuery, gaps: bool) -> Hashable:
    """Queries that agree in this are best summed, since the problem is convex and symmetric."""
    one = query.participant  # Unlike `model`, its shared noise does not depend on the count.
    return _identity_without_noise(query, gaps), one.shared, fingerprint(*one.model)


def _identity_without_noise(query: StateQuery, gaps: bool) -> Hashable:
    """A filter that allows for `gaps` follows each query, so it must see each one's drift."""
    A, _, C, _, L = query.model
    if gaps and spectral_radius(A) > 1 - NEAR_CIRCLE:
        return object()
    parts = tuple((own, each.bound, fingerprint(each.deviation)) for own, each in query.parts)
    return parts, fingerprint(A, C, L)


def _prefilters(kinds: Sequence[ParticipantKind], D: Array) -> list[Array]:
    """Each kind's columns of D, above rows of its own for what it need not protect."""
    mixing = split_columns(D, [len(kind.protected) for kind in kinds])
    passed = block_diagonal([kind.open for kind in kinds])
    passing = split_columns(passed, [kind.open.shape[1] for kind in kinds])
    mixed = [columns @ kind.protected for kind, columns in zip(kinds, mixing, strict=True)]
    # Any common factor would do. This one leaves a plain sum, and its noise, in the user's units.
    largest = np.linalg.norm(np.hstack(mixed), axis=0).max()
    return [np.vstack(parts) / largest for parts in zip(mixed, passing, strict=True)]
