"""Redesign the filter of output perturbation: over all filters, or by the LMIs of the paper."""

from .all_filters import optimal_rival
from .designer import h2hinf_synthesis

__all__ = ["h2hinf_synthesis", "optimal_rival"]
