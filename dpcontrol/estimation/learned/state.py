"""What the learner remembers between blocks: named tuples of arrays, whose sizes never change."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array
from .panel import PanelMemory
from .timeline import Bookmark


class LearnedState(NamedTuple):
    """`totals` is of the groups' sums. For a mean over a private number it is of the numbers."""

    bookmark: Bookmark
    totals: PanelMemory
    means: PanelMemory | None = None
    precision: Array | None = None  # The usual one of each group's noisy mean.


def copied(memory: Any) -> Any:
    """A copy that a run may update in place."""
    parts = list(memory)
    for at, part in enumerate(memory):
        if type(part) is np.ndarray:
            parts[at] = part.copy()
        elif isinstance(part, tuple) and type(part) is not Bookmark:
            parts[at] = copied(part)
    return tuple.__new__(type(memory), parts)


def checked(state: LearnedState, blank: LearnedState) -> LearnedState:
    """`state` if it is laid out as `blank` is. The kernels check no index, so this must."""
    steps, measured, position, reached, origin = state.bookmark
    if not (0 <= measured <= steps < 2**52 and -(2**52) < position <= reached < 2**52):
        raise ValueError("the learned state's step is out of range; the checkpoint is damaged")
    found, wanted = (list(_arrays(each[1:])) for each in (state, blank))
    if [(x.shape, x.dtype) for x in found] != [(x.shape, x.dtype) for x in wanted]:
        raise ValueError(
            "the learned state does not have the arrays of this design; resume it with the design "
            "that saved it"
        )
    if not (np.isfinite(origin or 0.0) and all(np.isfinite(array).all() for array in found)):
        raise ValueError("the learned state is not finite; the checkpoint is damaged")
    return state


def _arrays(memory: Any) -> Iterator[Array]:
    if isinstance(memory, tuple):
        for each in memory:
            yield from _arrays(each)
    elif memory is not None:
        yield memory
