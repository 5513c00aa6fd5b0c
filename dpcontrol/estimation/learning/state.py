"""What the learner remembers between blocks, and its form in a checkpoint."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, whole

Memory = dict[str, Array]


class State(NamedTuple):
    """The number of steps so far, and arrays whose sizes do not depend on it."""

    step: int
    memory: Memory


def to_json(state: State) -> dict[str, Any]:
    return {"step": state.step} | {name: x.ravel().tolist() for name, x in state.memory.items()}


def from_json(fields: Any, blank: State) -> State:
    """Read a state with the names and shapes of `blank`."""
    if not isinstance(fields, Mapping) or set(fields) != {"step", *blank.memory}:
        raise ValueError(
            "the learned state does not have the fields of this design; resume it with the "
            "design that saved it"
        )
    step = whole("the learned state's step", fields["step"], least=0)
    if step >= 2**52:
        raise ValueError("the learned state's step is too large; the checkpoint is damaged")
    return State(step, {name: _read(name, fields[name], x) for name, x in blank.memory.items()})


def _read(name: str, value: Any, blank: Array) -> Array:
    numbers = value.ravel().tolist() if isinstance(value, np.ndarray) else value
    largest = float(np.finfo(float).max)
    if not (
        isinstance(numbers, list)
        and len(numbers) == blank.size
        and all(type(number) in (int, float) and abs(number) <= largest for number in numbers)
    ):
        raise ValueError(
            f"the learned state's {name!r} must be a list of {blank.size} finite numbers; the "
            "checkpoint is damaged, or belongs to another design"
        )
    return np.array(numbers, dtype=float).reshape(blank.shape)
