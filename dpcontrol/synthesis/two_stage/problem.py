"""What the problems of both kinds of query share."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...core.errors import DesignError
from ...core.systems import Matrices


class Design(NamedTuple):
    """One static prefilter for each query, the postfilter, and the error expected of them."""

    prefilters: list[Array]
    postfilter: Matrices | str
    error: float


class Proposal(NamedTuple):
    """Designs in order of preference, and an error that no static prefilters can beat.

    Input perturbation has an error of at least `unmixed_error`.
    """

    designs: list[Design]
    lower_bound: float
    unmixed_error: float


def merged(
    queries: Sequence[Any], key: Callable[[Any], Hashable]
) -> tuple[list[list[Any]], list[int]]:
    """The groups of queries with equal keys, and the index of each query's group."""
    positions: dict[Hashable, int] = {}
    owners = [positions.setdefault(key(query), len(positions)) for query in queries]
    groups: list[list[Any]] = [[] for _ in positions]
    for query, owner in zip(queries, owners, strict=True):
        groups[owner].append(query)
    return groups, owners


def require_at_most(limit: int, size: int, what: str, instead: str | None = None) -> None:
    """Refuse a problem that would take too long, before any work is done on it."""
    if size > limit:
        instead = instead or (
            "dpc.input_perturbation or dpc.output_perturbation, or describe similar participants "
            "by one query with count="
        )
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
