"""The compiled loops. They take one step at a time, so any split into blocks rounds alike."""

from .bank import predict
from .faint import choose, sift, vote
from .guard import weigh
from .lags import regress
from .running import running_low, running_mean, running_share
from .seasons import follow, nearby, shrink

__all__ = [
    "choose",
    "follow",
    "nearby",
    "predict",
    "regress",
    "running_low",
    "running_mean",
    "running_share",
    "shrink",
    "sift",
    "vote",
    "weigh",
]
