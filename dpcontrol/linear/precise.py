"""The H2 norm in high precision, for realisations that defeat doubles."""

import math

from flint import arb

from ..core.balls import enclose, frobenius, precision
from ..core.checks import Array

_MOST_DOUBLINGS = (
    48  # A response that outlasts 2^48 steps counts as unstable, as it does in doubles.
)
_DIED_OUT = 2.0**-200


def precise_energy(A: Array, B: Array, C: Array, terms: int | None) -> float:
    """The sum of the squares of ``C A^k B`` over k < `terms`; infinity if it is unbounded."""
    with precision(512 + 4 * len(A)):
        power, into, out = map(enclose, (A, B, C))
        total = into * into.transpose()
        partial = total * 0
        for level in range(_MOST_DOUBLINGS if terms is None else terms.bit_length()):
            if terms is None and frobenius(power) < _DIED_OUT:
                partial = total
                break
            if terms is None and (level == _MOST_DOUBLINGS - 1 or abs(power.trace()) > len(A)):
                return math.inf
            if terms is not None and terms >> level & 1:
                partial = (total + power * partial * power.transpose()).mid()
            total = (total + power * total * power.transpose()).mid()
            power = (power * power).mid()
        return max(float(arb((out * partial * out.transpose()).trace())), 0.0)
