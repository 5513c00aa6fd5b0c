"""Summing readings over participants, a tile or a chunk at a time.

The sums are exact, so no order or chunking can change a bit of the result.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..core.adjacency import fill_gaps
from ..core.checks import Array
from .arrays import INFINITE, MISSING, Fault, as_floats, first_fault, is_lazy
from .tracks import TILE_READINGS, Tile, Tracks, merged_lazily

_DOUBLE = np.dtype(float)


class Adder(Protocol):
    """The core's `Intake`, or its stand-in for signals that are already private."""

    @property
    def ranges(self) -> Array: ...

    def add(self, readings: Array, totals: Array) -> bool: ...

    def merge(self, part: Array, totals: Array) -> None: ...


def add_totals(values: Any, adder: Adder, fill: Array | None, totals: Array) -> Fault | None:
    """Add (participants, signals, time) `values` to `totals`, or say which one is refused."""
    plain = type(values) in (np.ndarray, np.memmap) and values.dtype == _DOUBLE
    if plain and fill is None and (flags := values.flags).c_contiguous and flags.aligned:
        if adder.add(values, totals):
            return None
        totals[...] = 0  # Go again in tiles, to find the place.
    if is_lazy(values):
        return _add_lazy(values, adder, fill, totals)
    if isinstance(values, Tracks):
        part = values.fold(_Summing(adder, fill, totals.shape, totals.dtype))
        if isinstance(part, Fault):
            return part
        adder.merge(part, totals)
        return None

    rows = max(TILE_READINGS // (values.shape[1] * values.shape[2]), 1)
    for first in range(0, len(values), rows):
        tile = filled_floats(values[first : first + rows], fill)
        if not isinstance(tile, Fault):
            if adder.add(tile, totals):
                continue
            tile = non_finite(tile) or _too_large(tile, adder)
        return tile._replace(participant=first + tile.participant)
    return None


class _Summing(NamedTuple):
    """`add_totals` as a `Folder`."""

    adder: Adder
    fill: Array | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def start(self) -> Array:
        return np.zeros(self.shape, self.dtype)

    def add(self, total: Array, tile: Tile) -> Fault | None:
        span = slice(tile.first, tile.first + tile.values.shape[2])
        part, before = np.zeros_like(total[..., span]), total[..., span].copy()
        if fault := add_totals(tile.values, self.adder, self.fill, part):
            return fault
        self.adder.merge(part, before)
        total[..., span] = before
        return None

    def merge(self, part: Array, total: Array) -> None:
        self.adder.merge(part, total)


def filled_floats(values: Any, fill: Array | None) -> Array | Fault:
    floats = as_floats(values if isinstance(values, np.ndarray) else values.compute())
    return floats if fill is None or isinstance(floats, Fault) else fill_gaps(floats, fill)


def non_finite(readings: Array) -> Fault | None:
    for cause, refused in ((MISSING, np.isnan(readings)), (INFINITE, np.isinf(readings))):
        if refused.any():
            return first_fault(cause, refused)
    return None


def _too_large(readings: Array, adder: Adder) -> Fault:
    accepted = adder.ranges[:, 2:]
    fault = first_fault("", (readings < accepted[:, :1]) | (readings > accepted[:, 1:]))
    return fault._replace(
        cause=f"is beyond {np.abs(accepted[fault.signal]).min():.3g}, the largest size for which "
        "rounding is proved harmless beside the bound; give the query a clip range, or subtract a "
        "public offset"
    )


def _add_lazy(values: Any, adder: Adder, fill: Array | None, totals: Array) -> Fault | None:
    """Workers only sum, which is repeatable. Filtering and noise stay with the caller."""
    import dask

    values = values.rechunk({1: -1})
    chunks = values.to_delayed()
    first_rows, _, first_steps = (np.cumsum([0, *sizes]).tolist() for sizes in values.chunks)
    columns = []
    for column, step in enumerate(first_steps[:-1]):
        parts = [
            dask.delayed(_chunk_totals)(chunks[index, 0, column], adder, fill, row, step)
            for index, row in enumerate(first_rows[:-1])
        ]
        columns.append(merged_lazily(parts, adder))
    for step, part in zip(first_steps, dask.compute(*columns), strict=False):
        if isinstance(part, Fault):
            return part
        totals[:, :, step : step + part.shape[2]] = part
    return None


def _chunk_totals(
    chunk: Any, adder: Adder, fill: Array | None, row: int, step: int
) -> Array | Fault:
    """A fault is returned, not raised: Dask would log a failed task's private arguments."""
    totals = np.zeros((2, *chunk.shape[1:]))
    fault = add_totals(chunk, adder, fill, totals) if chunk.size else None
    if fault is None:
        return totals
    return fault._replace(participant=row + fault.participant, step=step + fault.step)
