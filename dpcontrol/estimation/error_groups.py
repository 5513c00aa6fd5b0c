"""The error of a linear postfilter, in independent parts.

Kinds of participant that share no channel row, postfilter state or noise have independent errors,
so each such group is analysed alone. A thousand kinds then cost a thousand small problems.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.checks import Array
from ..core.systems import Matrices
from ..linear.models import Plant
from ..linear.modes import Prior, prior_of
from .growth import ErrorGrowth


@dataclass(frozen=True, eq=False)
class ErrorGroup:
    """One independent part of the error: the output of `system`, driven by the noise of `plant`.

    Attributes
    ----------
    members : list of Plant
        The kinds of participant in this group, which `plant` holds together.
    forward : array
        Maps their stacked states to the state of `plant`.
    embed : array
        Maps an error in the initial state of `plant` to the state of `system`.
    wrong_start : array
        Its columns are the states of `system` after an initial error of 1 in each wanted output.
    """

    members: Sequence[Plant]
    forward: Array
    plant: Plant
    system: Matrices
    embed: Array
    wrong_start: Array

    @cached_property
    def prior(self) -> Prior:
        return prior_of(self.members).mapped(self.forward)

    @property
    def starts_exactly(self) -> bool:
        """Whether the initial state is given, with no covariance."""
        return self.plant.covariance is None and not self.plant.unknown_start


def growth_of(groups: Sequence[ErrorGroup], *others: Matrices) -> ErrorGrowth:
    """The error at each step if the steady filter runs from the first, with that of `others`.

    Such a filter takes the modes that are not stable to start at their mean, and so does this.
    """
    systems = [*(group.system for group in groups), *others]
    factors = [group.embed @ group.prior.finite for group in groups]
    return ErrorGrowth(systems, factors + [np.zeros((len(each.A), 0)) for each in others])
