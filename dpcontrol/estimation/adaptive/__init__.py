"""The postfilters of ``adapt=True``, which learn the size of the process noise."""

from .fixed_presence import AdaptiveKalman
from .postfilter import AdaptivePostfilter
from .varying_presence import AdaptiveTurnover

__all__ = ["AdaptiveKalman", "AdaptivePostfilter", "AdaptiveTurnover"]
