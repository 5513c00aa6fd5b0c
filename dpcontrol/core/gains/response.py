"""Proved bounds on a system's impulse response.

Repeated squaring gives ``A, A^2, A^4, ...`` in ball arithmetic. A power that is negligible proves
stability and bounds the rest of the response; the powers before it sum the Gramians. No equation
is solved, so no solver has to be trusted.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from flint import arb, arb_mat

from ..balls import above, diagonal, enclose, frobenius, precision, root
from ..checks import Array
from ..errors import DesignError
from ..systems import Matrices
from .peak import peak_gain

MOST_STATES = 300
_NEGLIGIBLE = 2.0**-300
_MOST_SQUARINGS = 72  # Enough for a pole within 2^-53 of the unit circle.


class ImpulseResponse:
    """Bounds for one system, started at rest, over `horizon` steps or for ever.

    `directions` restricts the input to ``u = directions @ v``; gains are then from ``v``.
    """

    def __init__(self, system: Matrices, directions: Array, horizon: int | None) -> None:
        states = len(system.A)
        if states > MOST_STATES:
            raise DesignError(
                f"cannot certify a filter of {states} states (the limit is {MOST_STATES}); "
                "reduce its order, or give an FIR filter as a TransferFunction"
            )
        self._horizon = horizon
        self._reaches: dict[int, Array] = {}
        for bits in (256, 1024, 4096):
            self._precision = bits + 2 * states
            with precision(self._precision):
                self._A, self._B, self._C, self._D = map(enclose, system)
                self._directions = enclose(directions)
                if self._square():
                    break

    def _square(self) -> bool:
        """Fill in the powers of A. Returns False if the precision ran out."""
        self._powers: list[arb_mat] = []
        self._stable = False
        power = self._A
        for _ in range(_MOST_SQUARINGS):
            size = frobenius(power)
            if size < _NEGLIGIBLE:
                self._stable = True
                break
            if not frobenius(power - power.mid()) < (1 + size) * 2.0**-100:
                return False
            unstable = abs(power.trace()) > power.nrows()
            if unstable and (self._horizon is None or self._covers(self._horizon)):
                break
            self._powers.append(power)
            power = power * power
        return True

    def _covers(self, steps: int | None) -> bool:
        """Whether the powers can sum this many terms."""
        return steps is not None and steps <= 2 ** len(self._powers)

    @property
    def bounded(self) -> bool:
        return self._stable or self._covers(self._horizon)

    def _doublings(self, weight: arb_mat, dual: bool) -> Iterator[tuple[arb_mat, arb_mat, arb_mat]]:
        """For n = 1, 2, 4, ...: A^n, and ``(A^k)' weight A^k`` summed for k < n and n <= k < 2n."""
        total = weight
        for power in self._powers:
            power = power.transpose() if dual else power
            added = power.transpose() * total * power
            yield power, total, added
            total = total + added

    def _gramian(self, weight: arb_mat, dual: bool = False) -> arb_mat:
        """The sum over all k that the powers cover."""
        return sum((added for _, _, added in self._doublings(weight, dual)), weight)

    def _finite_gramian(self, weight: arb_mat, terms: int) -> arb_mat:
        """The sum over k < `terms`, put together from its binary digits."""
        partial = weight * 0
        doublings = islice(self._doublings(weight, dual=False), terms.bit_length())
        for level, (power, total, _) in enumerate(doublings):
            if terms >> level & 1:
                partial = total + power.transpose() * partial * power
        return partial

    def _tail(self, gramian: arb_mat) -> arb:
        """Bound the norm of the terms that `gramian` leaves out: a geometric series."""
        return 2 * frobenius(gramian) * _NEGLIGIBLE**2 if self._stable else arb(0)

    @cached_property
    def _observability(self) -> arb_mat:
        return self._gramian(self._C.transpose() * self._C)

    def _excitation(self, B: arb_mat, disturbance: float) -> arb_mat:
        return B * B.transpose() + enclose(np.eye(B.nrows())) * disturbance * disturbance

    def _energies(self) -> list[arb]:
        """The squared l2 norm of the response to each input."""
        B, D = self._B * self._directions, self._D * self._directions
        if self._horizon is not None and self._covers(self._horizon):
            gramian = self._finite_gramian(self._C.transpose() * self._C, self._horizon - 1)
            tail = arb(0)
        else:
            gramian = self._observability
            tail = self._tail(gramian)
        across = B.transpose()
        return diagonal(across * gramian * B + across * B * tail + D.transpose() * D)

    def impulse_gain(self) -> float:
        """The gain from l1 to l2: the largest H2 norm of a column."""
        with precision(self._precision):
            return max(above(root(energy)) for energy in self._energies())

    def peak_gain(self) -> float:
        """The gain from l2 to l2: the H-infinity norm."""
        with precision(self._precision):
            size = root(sum(self._energies(), arb(0)))
            # Young's inequality and Cauchy-Schwarz, over the horizon or over blocks of 2^levels
            # steps. Each block is negligible beside the one before, so all add up to under two.
            terms = 4 * (2 ** len(self._powers) + 1)
            crude = above(size * arb(min(terms, self._horizon or terms)).sqrt())
            if not self._A.nrows() and min(self._D.nrows(), self._directions.ncols()) == 1:
                return above(size)
            if not (self._stable and 0 < crude < math.inf):
                return crude
            B, D = self._B * self._directions, self._D * self._directions
            spread = diagonal(
                self._gramian(self._excitation(B, above(frobenius(B)) * 2.0**-60), True)
            )
            found = peak_gain(self._A, B, self._C, D, self._observability, spread, size.mid())
            return min(found, crude)

    def state_peaks(self, disturbance: float, steps: int) -> Array:
        """Bound each state, for inputs of length 1 and state errors of length `disturbance`."""
        with precision(self._precision):
            return 2 * self._absolute_sums(self._excitation(self._B, disturbance), True, steps)

    def output_reach(self, steps: int) -> Array:
        """Bound the output's length, for an error of 1 in each state at every step."""
        if steps not in self._reaches:
            with precision(self._precision):
                weight = self._C.transpose() * self._C
                self._reaches[steps] = self._absolute_sums(weight, False, steps)
        return self._reaches[steps]

    def _absolute_sums(self, weight: arb_mat, dual: bool, steps: int) -> Array:
        """From sums of squares to sums of lengths, by Cauchy-Schwarz on each doubling."""
        sums, gramian = [root(energy) for energy in diagonal(weight)], weight
        doublings = islice(self._doublings(weight, dual), (steps - 1).bit_length())
        for level, (_, total, added) in enumerate(doublings):
            sums = [s + root(e * 2**level) for s, e in zip(sums, diagonal(added), strict=True)]
            gramian = total + added
        if self._covers(steps):
            return np.array([above(total) for total in sums])
        rest = root(self._tail(gramian) * steps) if self._stable else arb("inf")
        return np.array([above(total + rest) for total in sums])
