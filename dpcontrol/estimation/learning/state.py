"""What the learner remembers between blocks, and its form in a checkpoint."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, whole

Memory = dict[str, Any]  # Each entry is an array, or a memory of its own.


class State(NamedTuple):
    """The number of steps so far, and arrays whose sizes do not depend on it."""

    step: int
    memory: Memory


def copied(memory: Memory) -> Memory:
    return {name: copied(x) if type(x) is dict else x.copy() for name, x in memory.items()}


def to_json(state: State) -> dict[str, Any]:
    return {"step": state.step} | {name: x.ravel().tolist() for name, x in _arrays(state.memory)}


def from_json(fields: Any, blank: State) -> State:
    """Read a state into `blank`, which gives the names and shapes."""
    arrays = dict(_arrays(blank.memory))
    if not isinstance(fields, Mapping) or set(fields) != {"step", *arrays}:
        raise ValueError(
            "the learned state does not have the fields of this design; resume it with the "
            "design that saved it"
        )
    step = whole("the learned state's step", fields["step"], least=0)
    if step >= 2**52:
        raise ValueError("the learned state's step is too large; the checkpoint is damaged")
    for name, array in arrays.items():
        array[:] = _read(name, fields[name], array)
    return State(step, blank.memory)


def _arrays(memory: Memory, prefix: str = "") -> Iterator[tuple[str, Array]]:
    for name, entry in memory.items():
        if type(entry) is dict:
            yield from _arrays(entry, f"{prefix}{name}.")
        else:
            yield prefix + name, entry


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
