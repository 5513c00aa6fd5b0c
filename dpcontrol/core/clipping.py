"""Holding readings to a public range, and putting a public value in their gaps.

A clip has two rows, the low and the high end of each signal. None stands for no clip. Clipping
moves no two readings further apart, so it never raises a sensitivity.
"""

import math
from typing import Any

import numpy as np

from .checks import Array, frozen, real_array


def checked_clip(clip: Any, signals: int) -> Array:
    """A user's ``clip=(low, high)`` in that form."""
    try:
        low, high = (
            np.broadcast_to(real_array("clip", unbounded if end is None else end), signals)
            for end, unbounded in zip(clip, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"clip must be (low, high), each a number or one for each of {signals} signals, "
            f"got {clip!r}"
        ) from None
    if not (low < high).all():
        raise ValueError(f"clip must be (low, high) with low < high, got {clip!r}")
    return frozen(np.array([low, high]))


def open_range(signals: int) -> Array:
    """The clip that changes nothing."""
    return np.tile([[-math.inf], [math.inf]], signals)


def with_zero(clip: Array) -> Array:
    """The range of a signal that is either within `clip` or left out."""
    return frozen(np.array([np.minimum(clip[0], 0), np.maximum(clip[1], 0)]))


def clipped(readings: Array, clip: Array | None) -> Array:
    """(..., signals, time) readings, moved into the range. NaN stays NaN."""
    return readings if clip is None else np.clip(readings, clip[0][:, None], clip[1][:, None])


def fill_gaps(readings: Array, fill: Array) -> tuple[Array, Array]:
    """(participants, signals, time) readings with the public `fill` in place of NaN, and where.

    A gap in one signal blanks all of that participant's signals at that step. A change then keeps
    its direction or vanishes, so no sensitivity grows.
    """
    gaps = np.asarray(np.isnan(readings).any(axis=1, keepdims=True))
    return np.where(gaps, fill[:, None], readings), gaps
