"""Checks of the arguments of a `StateQuery`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..core.checks import Array, finite_array, frozen, whole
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
        raise ValueError(
            "known_inputs lists every input of sys; at least one must be noise, so add a column to "
            "B for each disturbance"
        )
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


def check_one_secret(**given: Any) -> None:
    """Refuse more than one of the arguments that say what is protected."""
    first, *others = [name for name, value in given.items() if value is not None] or [""]
    if others:
        raise ValueError(
            f"{first}= cannot go with {others[0]}=: private= protects states, private_inputs= "
            "inputs, and owners= each owner's measured signals, and one bound cannot cover two of "
            f"these; leave {first} out"
        )


def check_one_plant(count: Any, presence: str) -> None:
    """Refuse the arguments that cannot go with ``owners=``."""
    if whole("count", count) != 1 or presence != "fixed":
        raise ValueError(
            "owners= describes one plant, so it needs count=1 and presence='fixed'; list one "
            "query for each plant, and release with missing=0 if sensors drop out"
        )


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


def checked_L(L: Any, states: Sequence[str]) -> tuple[Array, list[str] | None]:
    """L as a matrix, and the names of its rows if it was given as the names of `states`."""
    if not states:
        raise ValueError("sys has no states to estimate; for a static filter use dpc.FilterQuery")
    names = [L] if isinstance(L, str) else L.tolist() if isinstance(L, np.ndarray) else L
    if isinstance(names, list | tuple) and names and all(isinstance(each, str) for each in names):
        rows = np.eye(len(states))[positions_of("L", names, states)]
        return frozen(rows), [name.replace(".", "_") for name in names]
    matrix = np.atleast_2d(finite_array("L", L))
    if matrix.ndim != 2 or matrix.shape[1] != len(states) or not len(matrix):
        raise ValueError(
            f"L must have one column for each of the {len(states)} states of sys, or list their "
            f"names; got shape {matrix.shape}"
        )
    return matrix, None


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
    for keyword in ("presence", "statistic", "adapt"):
        if len({getattr(query, keyword) for query in queries}) > 1:
            raise ValueError(f"queries are published together, so give all the same {keyword}=")
    if len({query.initial_covariance is None for query in queries}) > 1:
        raise ValueError("give initial_covariance for every query or for none")
    for index, query in enumerate(queries):
        query._require_detectable(f"query {index}")
