"""The point about which a model was linearised, and that model in absolute units.

Readings enter the sum as they are. The offsets are public, so the postfilter deals with them: to
it they are the effect of one more known input, which is always 1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..core.checks import Array, finite_array, frozen
from ..linear.models import Plant
from ..linear.sampling import inputs_before_sampling


class Offsets(NamedTuple):
    """One participant's states, known inputs and outputs at the operating point."""

    states: Array
    inputs: Array
    outputs: Array

    def added_to(self, plant: Plant) -> Plant:
        """A `plant` of deviations in absolute units. Its last known input is the constant 1."""
        (A, _, C, _, _), Bu, Du = plant.model, plant.Bu, plant.Du
        return plant._replace(
            Bu=np.column_stack([Bu, self.states - A @ self.states - Bu @ self.inputs]),
            Du=np.column_stack([Du, self.outputs - C @ self.states - Du @ self.inputs]),
            mean=plant.mean + self.states,
        )


def checked_offsets(point: Any, sys: ct.StateSpace, known: Sequence[int]) -> Offsets | None:
    """From the argument ``operating_point=``. `known` are the positions of the known inputs."""
    if point is None:
        return None
    if not isinstance(point, ct.OperatingPoint):
        raise TypeError(
            f"operating_point must be a control.OperatingPoint, got {type(point).__name__}; take "
            "it from control.find_operating_point, or write control.OperatingPoint(states, inputs, "
            "outputs)"
        )
    if point.states is None:
        raise ValueError(
            "operating_point has no states, as when control.find_operating_point finds none; "
            "start that search from a better guess"
        )
    states, inputs = _vector("states", point.states, sys.nstates), _all_inputs(point, sys, known)
    outputs = sys.C @ states + sys.D @ inputs if point.outputs is None else point.outputs
    return Offsets(states, frozen(inputs[list(known)]), _vector("outputs", outputs, sys.noutputs))


def _all_inputs(point: ct.OperatingPoint, sys: ct.StateSpace, known: Sequence[int]) -> Array:
    """The point may give all inputs of `sys`, the known ones, or those before `discretize`."""
    given = finite_array("operating_point.inputs", 0 if point.inputs is None else point.inputs)
    earlier, labels = inputs_before_sampling(sys), sys.input_labels
    if given.size == len(earlier) and {labels[index] for index in known} <= set(earlier):
        given = given.ravel()[[earlier.index(labels[index]) for index in known]]
    if given.size == sys.ninputs:
        return given.ravel()
    if given.ndim and given.size != len(known):
        raise ValueError(
            f"operating_point.inputs has {given.size} entries; give one for each of the "
            f"{sys.ninputs} inputs of sys, or for each of the {len(known)} known_inputs"
        )
    inputs = np.zeros(sys.ninputs)
    inputs[list(known)] = given.ravel()
    return inputs


def _vector(what: str, given: Any, size: int) -> Array:
    values = finite_array(f"operating_point.{what}", given)
    if values.ndim and values.size != size:
        raise ValueError(f"operating_point.{what} has {values.size} entries, but sys has {size}")
    return frozen(np.broadcast_to(values.ravel(), size))
