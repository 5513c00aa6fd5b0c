"""Prefilters laid out for the kernel, which runs several side by side."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..checks import Array, frozen
from ..compiler import LANES
from ..sparse import entries, terms_along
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
    rows = np.flatnonzero(system.C.any(axis=1) | (terms_along(system.D, 1) > 0))
    return rows if len(rows) else np.zeros(1, dtype=np.intp)


def side_by_side(systems: list[Matrices], slots: list[NDArray[np.intp]]) -> list[PrefilterBank]:
    blocks = [np.block([[A, B], [C, D]]) if len(A) else D for A, B, C, D in systems]
    alike: dict[object, list[int]] = {}
    nonzero = list(map(entries, blocks))
    for index, (rows, columns, _) in enumerate(nonzero):
        pattern = len(systems[index].A), blocks[index].shape, rows.tobytes(), columns.tobytes()
        alike.setdefault(pattern, []).append(index)
    found = []
    for indices in alike.values():
        states, signals = systems[indices[0]].B.shape
        rows, columns, _ = nonzero[indices[0]]
        starts = np.searchsorted(rows, np.arange(blocks[indices[0]].shape[0] + 1))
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
                    frozen(np.column_stack([nonzero[lane][2] for lane in padded])),
                    np.array([slots[lane] for lane in lanes], dtype=np.int64),
                )
            )
    return found
