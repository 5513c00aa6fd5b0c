"""Checks of the arguments of a `StateQuery`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..core.checks import Array, finite_array, frozen
from ..linear.labels import positions_of

Names = str | int | Iterable[str | int]


def one_of(name: str, value: Any, *choices: str) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, got {value!r}")
    return value


def checked_inputs(known: Any, shared: Any, labels: Sequence[str]) -> tuple[list[int], list[int]]:
    """The positions of the known and of the shared inputs."""
    known = [] if known is None else positions_of("known_inputs", known, labels)
    shared = [] if shared is None else positions_of("shared_inputs", shared, labels)
    if len(known) == len(labels):
        raise ValueError("known_inputs lists every input of sys; at least one must be noise")
    if both := [labels[index] for index in known if index in shared]:
        raise ValueError(
            f"known_inputs and shared_inputs both list {both[0]!r}; a known input is the same for "
            "all participants already, so list as shared only the noise that no one knows"
        )
    return known, shared


def checked_owners(owners: Any, labels: Sequence[str]) -> tuple[tuple[int, ...], ...]:
    """The positions of each owner's outputs."""
    if isinstance(owners, str | dict) or not isinstance(owners, Iterable):
        raise TypeError(
            "owners must be a list with one list of outputs for each owner, such as "
            f"[['room 1'], ['room 2', 'room 3']], got {type(owners).__name__}"
        )
    found = tuple(
        tuple(positions_of(f"owners[{index}]", outputs, labels))
        for index, outputs in enumerate(owners)
    )
    if not found or not all(found):
        raise ValueError("owners must list at least one owner, each with at least one output")
    first: dict[int, int] = {}
    for owner, outputs in enumerate(found):
        for output in outputs:
            if first.setdefault(output, owner) != owner:
                raise ValueError(
                    f"owners gives the output {labels[output]!r} two owners, {first[output]} and "
                    f"{owner}; give it to one of them, or join the two into one owner"
                )
    return found


def owners_bounds(bound: Any, owners: int) -> list[Any]:
    """One bound for each owner, still to be checked as a number."""
    if not np.ndim(bound):
        return [bound] * owners
    if np.shape(bound) != (owners,):
        raise ValueError(
            f"bound must be one number, or one for each of the {owners} owners, got shape "
            f"{np.shape(bound)}"
        )
    return list(bound)


def checked_L(L: Any, states: int) -> Array:
    matrix = np.atleast_2d(finite_array("L", L))
    if not states:
        raise ValueError("sys has no states to estimate; for a static filter use dpc.FilterQuery")
    if matrix.ndim != 2 or matrix.shape[1] != states or not len(matrix):
        raise ValueError(
            f"L must have one column for each of the {states} states of sys, got shape "
            f"{matrix.shape}"
        )
    return matrix


def checked_covariance(
    covariance: Any, size: int, name: str = "initial_covariance", what: str = "states"
) -> Any:
    """From a matrix, its diagonal or one variance, for the `size` signals of sys called `what`."""
    if covariance is None:
        return None
    matrix = finite_array(name, covariance)
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} has shape {matrix.shape}, but sys has {size} {what}")
    matrix = matrix if matrix.ndim == 2 else np.eye(size) * matrix
    tolerance = math.sqrt(np.finfo(float).eps) * np.abs(matrix).max(initial=0)
    is_symmetric = (np.abs(matrix - matrix.T) <= tolerance).all()
    if not is_symmetric or (np.linalg.eigvalsh(matrix) < -tolerance).any():
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    return frozen((matrix + matrix.T) / 2)


def check_models(queries: Sequence[Any]) -> None:
    """Refuse state queries that cannot be published together."""
    if len({len(query.known_inputs) for query in queries} - {0}) > 1:
        raise ValueError("known_inputs are shared, so each query must list as many, or none")
    if len({len(query.shared_inputs) for query in queries} - {0}) > 1:
        raise ValueError(
            "shared_inputs are the same signals, so each query must list as many, or none"
        )
    orders = {tuple(query.input_labels[i] for i in query.shared_inputs) for query in queries}
    named = {names for names in orders if not any(name.startswith("u[") for name in names)}
    if len(named) > len(set(map(frozenset, named))):
        raise ValueError("shared_inputs are matched by position, so list them in the same order")
    for keyword in ("presence", "statistic"):
        if len({getattr(query, keyword) for query in queries}) > 1:
            raise ValueError(f"queries are published together, so give all the same {keyword}=")
    if len({query.initial_covariance is None for query in queries}) > 1:
        raise ValueError("give initial_covariance for every query or for none")
    for index, query in enumerate(queries):
        query._require_detectable(f"query {index}")
