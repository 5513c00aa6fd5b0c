"""Running totals from the noisy sums of a tree's blocks."""

from .postfilter import TreePostfilter, total_gains

__all__ = ["TreePostfilter", "total_gains"]
