"""Choosing states and signals by name or index."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any


def positions_of(name: str, chosen: Any, labels: Sequence[str]) -> list[int]:
    """The positions in `labels` of one name or index, or of several, in the order given."""
    several = isinstance(chosen, Iterable) and not isinstance(chosen, str)
    positions = []
    for item in chosen if several else [chosen]:
        if isinstance(item, str):
            if item not in labels:
                raise ValueError(f"{name} names {item!r}, but the choices are {list(labels)}")
            positions.append(labels.index(item))
        elif isinstance(item, numbers.Integral) and not isinstance(item, bool):
            if not 0 <= int(item) < len(labels):
                raise ValueError(f"{name} has index {item}, outside 0 to {len(labels) - 1}")
            positions.append(int(item))
        else:
            raise TypeError(
                f"{name} must list names or indices, not a mask or matrix; got {item!r}"
            )
    if len(set(positions)) < len(positions):
        raise ValueError(
            f"{name} lists an entry twice: {chosen!r}; give names or indices, not a mask"
        )
    return positions
