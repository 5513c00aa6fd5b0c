"""Time stamps as the clock on the wall shows them."""

from typing import Any

import numpy as np

from ..core.checks import Array


def local_seconds(stamps: Any) -> Array | None:
    """Each date's local time in seconds since 1970, or None if `stamps` are no dates."""
    if getattr(stamps, "tz", None) is not None:
        stamps = stamps.tz_localize(None)
    if stamps is None or (dates := np.asarray(stamps)).dtype.kind != "M":
        return None
    return (dates.astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
