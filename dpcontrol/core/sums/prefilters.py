"""Prefilters laid out for the kernel, which runs several side by side."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..checks import Array, frozen
from ..compiler import LANES
from ..systems import Matrices


@dataclass(frozen=True, eq=False)
class PrefilterBank:
    """Prefilters with one pattern of non-zero entries, which run side by side."""

    sources: list[int]
    states: int
    signals: int
    starts: NDArray[np.int64]
    columns: NDArray[np.int64]
    values: Array
    slots: NDArray[np.int64]


def used_rows(system: Matrices) -> NDArray[np.intp]:
    """The rows of the channel that a prefilter writes to; the first, if it is all zero."""
    rows = np.flatnonzero(system.C.any(axis=1) | system.D.any(axis=1))
    return rows if len(rows) else np.zeros(1, dtype=np.intp)


def side_by_side(systems: list[Matrices], slots: list[NDArray[np.intp]]) -> list[PrefilterBank]:
    blocks = [np.block([[A, B], [C, D]]) if len(A) else D for A, B, C, D in systems]
    alike: dict[object, list[int]] = {}
    for index, (system, block) in enumerate(zip(systems, blocks, strict=True)):
        alike.setdefault((len(system.A), block.shape, (block != 0).tobytes()), []).append(index)
    found = []
    for indices in alike.values():
        states, signals = systems[indices[0]].B.shape
        rows, columns = np.nonzero(blocks[indices[0]])
        starts = np.searchsorted(rows, np.arange(len(blocks[indices[0]]) + 1))
        for first in range(0, len(indices), LANES):
            lanes = indices[first : first + LANES]
            padded = lanes + lanes[-1:] * (LANES - len(lanes))
            found.append(
                PrefilterBank(
                    lanes,
                    states,
                    signals,
                    starts.astype(np.int64),
                    columns.astype(np.int64),
                    frozen(np.column_stack([blocks[lane][rows, columns] for lane in padded])),
                    np.array([slots[lane] for lane in lanes], dtype=np.int64),
                )
            )
    return found
