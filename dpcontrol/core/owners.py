"""One plant whose signals belong to different people."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .adjacency import Adjacency, with_zero
from .errors import DesignError
from .systems import Matrices


class Part(NamedTuple):
    """Some of a query's signals, and how one person can change them."""

    signals: tuple[int, ...]
    adjacency: Adjacency


class AnyOwner:
    """Adjacent data differ in the signals of one of `parts`, out of `signals` in all.

    The prefilter is linear, so its output changes by its response to those signals alone. A gap
    is public, and makes all of an owner's signals zero at that step in both data sets, which only
    shortens the change.
    """

    def __init__(self, parts: Sequence[Part], signals: int) -> None:
        self.parts = parts
        self.deviation = np.eye(signals)[:, sorted(i for part in parts for i in part.signals)]
        self.ranges = np.tile([[-np.inf], [np.inf]], signals)  # Public signals are not clipped.
        for columns, adjacency in parts:
            if adjacency.clip is not None:
                self.ranges[:, columns] = adjacency.clip
        self.clip = with_zero(self.ranges)

    def change_through(self, prefilter: Matrices, response: object) -> float:
        return max(
            adjacency.sensitivity_through(from_inputs(prefilter, columns))
            for columns, adjacency in self.parts
        )

    def require_apart(self, prefilter: Matrices, rows_too: bool) -> None:
        """For owners' devices, which run alone. With `rows_too`, each adds its own noise."""
        uses = [prefilter.D[:, columns].any(axis=1) for columns, _ in self.parts]
        public = prefilter.D[:, ~self.deviation.any(axis=1)]
        if len(prefilter.A) or public.any() or (rows_too and np.sum(uses, axis=0).max() > 1):
            raise DesignError(
                "each owner's device runs alone, so the prefilter must be a matrix that reads no "
                "public output" + ", and in which each row reads one owner's outputs" * rows_too
            )


def from_inputs(system: Matrices, inputs: Sequence[int]) -> Matrices:
    """The system with only these of its inputs."""
    return system._replace(B=system.B[:, list(inputs)], D=system.D[:, list(inputs)])
