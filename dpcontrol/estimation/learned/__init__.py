"""The postfilter that needs no model: it learns one from the noisy channel as it goes.

`postfilter` turns the channel into series in known noise. A `panel` lets the series of several
groups learn from each other, and a `denoiser` takes each series through the stages of learning.
"""

from .postfilter import FEW_NOISES, LearnedPostfilter
from .totals import period_totals

__all__ = ["FEW_NOISES", "LearnedPostfilter", "period_totals"]
