"""What the problems of both kinds of query share."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.errors import DesignError
from ...core.systems import Matrices

Query = TypeVar("Query")

ELSEWHERE = (
    "dpc.input_perturbation or dpc.output_perturbation, or describe similar participants by one "
    "query with count="
)


class Design(NamedTuple):
    """One static prefilter for each query, the postfilter, and the error expected of them."""

    prefilters: list[Array]
    postfilter: Matrices | str
    error: float


class StaticProposal(NamedTuple):
    """Designs in order of preference, and an error that no static prefilters can beat.

    Input perturbation has an error of at least `unmixed_error`.
    """

    designs: list[Design]
    lower_bound: float
    unmixed_error: float


class MixingSolution(NamedTuple):
    """A `StaticProposal` whose designs are still matrices D, each with the error expected of it.

    If those errors `are_estimates`, the true ones may be well above them.
    """

    matrices: list[tuple[Array, float]]
    lower_bound: float
    unmixed_error: float
    are_estimates: bool = False


def merged(
    queries: Sequence[Query], key: Callable[[Query], Hashable]
) -> tuple[list[list[Query]], list[int]]:
    """The groups of queries with equal keys, and the index of each query's group."""
    positions: dict[Hashable, int] = {}
    places = [positions.setdefault(key(query), len(positions)) for query in queries]
    groups: list[list[Query]] = [[] for _ in positions]
    for query, place in zip(queries, places, strict=True):
        groups[place].append(query)
    return groups, places


def require_at_most(limit: int, size: int, what: str, instead: str = ELSEWHERE) -> None:
    """Refuse a problem that would take too long, before any work is done on it."""
    if size > limit:
        raise DesignError(f"two_stage takes at most {limit} {what}, got {size}; use {instead}")


def block_mask(blocks: Sequence[int]) -> NDArray[np.bool_]:
    """Mark the entries of ``D'D`` that lie in diagonal blocks of the given sizes."""
    owner = np.repeat(np.arange(len(blocks)), blocks)
    return np.equal.outer(owner, owner)


def split_columns(matrix: Array, blocks: Sequence[int]) -> list[Array]:
    return np.split(matrix, np.cumsum(blocks)[:-1], axis=1)


def saturated(D: Array, blocks: Sequence[int]) -> Array:
    """The nearest matrix whose blocks of columns have all their singular values equal to 1."""
    factors = (np.linalg.svd(part, full_matrices=False) for part in split_columns(D, blocks))
    return np.hstack([left @ right for left, _, right in factors])


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
