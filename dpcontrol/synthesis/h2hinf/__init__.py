"""Redesign the filter of output perturbation: over all filters, or by the LMIs of the paper."""

from .designer import h2hinf_synthesis

__all__ = ["h2hinf_synthesis"]
