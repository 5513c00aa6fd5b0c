"""The best linear filter for output perturbation: the paper's problem itself, without its LMIs.

`family` makes the problem convex, `basis` makes it finite, and `splitting` solves it. `bound` turns
the dual solution into a lower bound, and `search` enlarges the basis until the two meet.
"""

from .design import capped_design, noise_weight, optimal_design, optimal_rival
from .frontier import frontier

__all__ = ["capped_design", "frontier", "noise_weight", "optimal_design", "optimal_rival"]
