"""Choosing an order by balanced truncation."""

from collections.abc import Callable

from ....core.systems import Matrices
from ....linear.balancing import balanced, truncated
from .basis import Complex, poles_of

NEGLIGIBLE = 1e-9  # Of the largest Hankel singular value.


def dominant_poles(system: Matrices, order: int) -> Complex:
    """The poles of a truncation to this order."""
    return poles_of(truncated(balanced(system, relative=NEGLIGIBLE), order).A)


def shortest(system: Matrices, accept: Callable[[Matrices], bool]) -> Matrices:
    """A short truncation of a balanced system that is accepted; failing that, the system."""
    refused, accepted = -1, len(system.A)
    while accepted - refused > 1:
        # Low orders are cheap to try, so double up from them before bisecting.
        order = min(2 * refused + 4, (refused + accepted) // 2)
        if accept(truncated(system, order)):
            accepted = order
        else:
            refused = order
    return truncated(system, accepted)
