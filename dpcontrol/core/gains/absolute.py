"""A proved bound on the gain from l1 to l1, to which Laplace noise is calibrated.

An input of l1 norm 1 is a mixture of unit impulses, so the gain is the largest, over the inputs, of
the sum of the sizes of all entries of the impulse response.
"""

from ..checks import Array
from ..systems import Matrices
from .events import Events, absolute_events_gain


def absolute_gain(prefilter: Matrices, directions: Array, horizon: int | None) -> float:
    """An upper bound on the l1 gain from ``v`` to the output, for the input ``directions @ v``.

    It is within about 1e-6 of the gain over `horizon` steps, or for ever, unless the response
    lasts for millions of steps. It is infinite if the gain is not proved to be finite.
    """
    return absolute_events_gain(prefilter, directions, horizon, Events(1, 1))
