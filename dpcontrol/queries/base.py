"""Queries: what is to be published, and what must stay hidden."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..core.adjacency import Adjacency
from ..core.budget import Budget
from ..core.checks import Array, finite_array, frozen, whole
from ..core.systems import Matrices

if TYPE_CHECKING:
    from ..mechanism import Mechanism

MAX_COUNT = 2**24  # Larger lowers the largest reading whose rounding is covered, in proportion.

# (low, high), where each end is a number, one for each signal, or None.
Clip = Sequence[ArrayLike | None] | Array


class BaseQuery:
    """What all queries share."""

    adjacency: Adjacency
    bound: float
    count: int
    clip: tuple[Any, Any] | None
    signal_labels: tuple[str, ...]
    labels: tuple[str, ...]

    def _protect(self, adjacency: Adjacency, count: Any) -> None:
        self.adjacency, self.bound, self.count = adjacency, adjacency.bound, whole("count", count)
        self.clip = None
        if adjacency.clip is not None:
            low, high = (
                float(end[0]) if (end == end[0]).all() else tuple(end.tolist())
                for end in adjacency.clip
            )
            self.clip = low, high

    def _sensitivity_through(self, prefilter: Matrices) -> float:
        return self.adjacency.sensitivity_through(prefilter)

    def _protection(self, subject: str, norm: float, who: str = "", bound: str = "") -> str:
        clipping = "" if self.clip is None else f"; readings are clipped to {self.clip}"
        if not who:
            who = (
                f"any one of {self.count} participants" if self.count > 1 else "the one participant"
            )
        bound = bound or f"{self.bound:g}"
        return f"{subject} of {who}, against changes up to {bound} (l{norm:g} norm){clipping}"

    def _subject(self) -> str:
        raise NotImplementedError

    def _caveats(self) -> list[str]:
        """What a reader must know beside what is protected. No description leaves these out."""
        return []

    def _describe(self) -> str:
        return "; ".join([self._subject(), *self._caveats()])

    def privatize(self, budget: Budget, **options: Any) -> "Mechanism":
        """The most accurate mechanism for this query: ``design(self, budget, **options)``."""
        from ..synthesis.design import design

        return design(cast(Any, self), budget, **options)


def checked_state(state: Any, states: int) -> Array:
    values = finite_array("initial_state", 0 if state is None else state)
    if values.ndim and values.size != states:
        raise ValueError(f"initial_state has {values.size} entries, but sys has {states} states")
    return frozen(np.broadcast_to(values.ravel() if values.ndim else values, states))


def checked_labels(labels: str | Sequence[str] | None, outputs: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(f"z[{index}]" for index in range(outputs))
    names = tuple(labels) if isinstance(labels, list | tuple) else (labels,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"labels must be strings, got {labels!r}")
    if len(names) != outputs or len(set(names)) != outputs or "." in "".join(map(str, names)):
        raise ValueError(
            f"labels must give {outputs} different names, one for each row of L, without '.', "
            f"which python-control reserves; got {labels!r}"
        )
    return tuple(map(str, names))
