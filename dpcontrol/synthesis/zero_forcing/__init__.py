"""Splitting a filter F into H G, to add noise where it does least harm.

The cost of a factorization is ``||H||^2 max_j ||G_j||^2``, in H2 norms, over the columns of the
prefilter G. At the optimum H H* is the square root of F S^2 F*, where the diagonal S weights the
columns that are hardest to hide. One factor is designed and the other found by division, so the
product is F however rough the design.

Over a horizon, the impulse response is damped until about as many steps matter as the horizon
has. The damped filter is factored, and the damping undone.
"""

from .designer import are_running_totals, least_split_error, zero_forcing

__all__ = ["are_running_totals", "least_split_error", "zero_forcing"]
