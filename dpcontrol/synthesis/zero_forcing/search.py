"""Choosing among the factorizations of a filter."""

from collections.abc import Iterator

import numpy as np

from ...core.checks import Array
from ...core.gains.events import Events
from ...core.gains.fir import is_shift_register
from ...core.gains.response import MOST_STATES
from ...core.systems import Matrices, static
from ...linear.algebra import fingerprint
from .banded import banded_factorization
from .candidate import Factorization, for_events, priced
from .limits import least_cost
from .long_fir import fir_factorizations
from .rational import rational_factorizations
from .realization import column_energies
from .repeated import tuned_factorizations
from .subsystems import Subsystem, joined
from .taps import taps_of

_LONG = 32  # States beyond which a low-order factor is slow to find.
_NEAR_LIMIT = 1.02
_NO_OVERLAP = 0.002  # If k events cost this nearly k times one, no new design can gain.
_MOST_TAPS = 1200  # Of all banded prefilters together. Their matrices grow with its square.


def factorizations(
    F: Matrices, subsystems: list[Subsystem], horizon: int | None, events: Events
) -> Iterator[tuple[Matrices, Matrices]]:
    """Pairs (G, H) of finite cost for F, best first; the later ones are easier to certify."""
    found: dict[object, list[Factorization]] = {}
    for subsystem in subsystems:
        if (key := fingerprint(*subsystem.sys)) not in found:
            found[key] = _shortlist(subsystem.sys, horizon, events, len(subsystems))
    choices = list(
        zip(*(found[fingerprint(*subsystem.sys)] for subsystem in subsystems), strict=True)
    )
    for choice in sorted(
        choices, key=lambda choice: sum(_cost_to_run(each, events) for each in choice)
    ):
        if all(0 < each.cost < np.inf for each in choice):
            yield joined(F, subsystems, choice)


def _cost_to_run(each: Factorization, events: Events) -> float:
    """The cost, and 0.1% for 100 states, so that a long filter does not win by a hair.

    A banded prefilter has to be as long as the spacing, so it is charged at most 1%.
    """
    charge = 1e-5 * (len(each.prefilter.A) + len(each.postfilter.A))
    return each.cost * (1 + (charge if events.most == 1 else min(charge, 0.01)))


def _shortlist(
    F: Matrices, horizon: int | None, events: Events, subsystems: int
) -> list[Factorization]:
    """The best value, the best whose G is a shift register, and noise at either end."""
    taps, (outputs, inputs) = taps_of(F), F.D.shape
    energies = column_energies(F, horizon) if taps is None else np.sum(taps[:horizon] ** 2, (0, 1))
    at_input = priced(static(np.eye(inputs)), F, np.ones(inputs), energies)
    at_output = priced(F, static(np.eye(outputs)), energies, np.ones(outputs))
    designed = _designed(F, taps, horizon) if 0 < energies.max() < np.inf else []

    def price(each: Factorization) -> float:
        """Charge for the prefilter's states, which are slow to certify: 0.3% for 50 in all."""
        return each.cost * (1 + 0.003 * (subsystems * len(each.prefilter.A) / 50) ** 2)

    if events.most > 1 and 0 < at_input.cost < np.inf:
        single = min([at_input, *designed], key=price)
        registers = [each for each in designed if is_shift_register(each.prefilter.A)]
        designed = _for_several(F, single, registers, events, horizon, subsystems)
        at_input, at_output = (for_events(each, events, horizon) for each in (at_input, at_output))
    plain = min(at_input, at_output, key=lambda each: each.cost)
    better = [each for each in designed if each.cost < plain.cost]
    registers = [at_input, *(each for each in better if is_shift_register(each.prefilter.A))]
    best_register = min(registers, key=lambda each: each.cost)
    return [min([plain, *better], key=price), best_register, at_input, at_output]


def _for_several(
    F: Matrices,
    single: Factorization,
    registers: list[Factorization],
    events: Events,
    horizon: int | None,
    subsystems: int,
) -> list[Factorization]:
    """The best for a `single` event and the shift `registers`, and new ones if events overlap."""
    found = [for_events(each, events, horizon) for each in (single, *registers)]
    if abs(min(each.cost for each in found) / (events.most * single.cost) - 1) < _NO_OVERLAP:
        return found
    more = list(tuned_factorizations(F, events, horizon, single.prefilter))
    if (length := min(events.spacing, _MOST_TAPS // (subsystems * F.D.shape[1]))) > 1:
        more.append(banded_factorization(F, length, horizon))
    return found + [for_events(each, events, horizon) for each in more if each.cost < np.inf]


def _designed(F: Matrices, taps: Array | None, horizon: int | None) -> list[Factorization]:
    """Shift registers, and low-order factors unless the filter is long and they can add little."""
    order, found = len(F.A), []
    if taps is not None and order:
        found = fir_factorizations(taps, order, horizon)
        least = min(each.cost for each in found)
        if order > MOST_STATES or (order > _LONG and least < _NEAR_LIMIT * least_cost(F, None)):
            return found
    return [*found, *rational_factorizations(F, horizon)]
