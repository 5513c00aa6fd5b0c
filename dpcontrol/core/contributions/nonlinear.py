"""Participants who each send the output of their own copy of a nonlinear system.

The user declares that a change of the readings moves that output by at most `gain` times as much,
in l2. Nothing here can check it. From there on the outputs are summed as readings are.
"""

import numbers
from typing import Any, NamedTuple

import numpy as np

from ..adjacency import Adjacency, checked_adjacency
from ..balls import product_above
from ..blocks import Block, Collecting, Fault, Tile, first_fault, non_finite
from ..checks import Array
from ..clipping import clipped, fill_gaps
from ..serial import decode, encode
from ..sums.blocks import add_values
from ..sums.rounding import Intake
from ..sums.rows import RowRule
from ..systems import Matrices
from .base import Delivery, Sent
from .readings import Readings

_FAILED = (
    "made the nonlinear system fail or give a value that is not finite; to see why, run the "
    "system on that participant's signal yourself"
)
_INEXACT_MEAN = (
    "is a mean of rows that is too large beside the bound for its rounding to be harmless; "
    "subtract a public offset, or give one row for each step"
)
# The system takes doubles, so the residuals of a mean of rows are dropped. Over all steps they may
# come to this share of the bound in each data set, which is a sixteenth of what pays for rounding.
_DROPPED = 2.0**-28
_HARMONIC = 26  # More than the sum of 1 / t over the 2^36 steps that a release can have.


class Copies(NamedTuple):
    """Each participant's state, and the `ids` that those belong to once a table has given any.

    The states are in the order of the ids' keys. `as_given` says that the table had that order too,
    so that readings without labels can only mean the same participants.
    """

    states: Array
    ids: list[str] | None = None
    as_given: bool = True


class NonlinearOutputs(Readings):
    """`size` copies of `sys`, which start at `initial_state` and step by `dt`.

    `readings` says how their inputs may change, and `adjacency` how their outputs then do.
    """

    unbounded_because = (
        "a NonlinearQuery cannot have servers: its clip limits the readings, but nothing limits "
        "the outputs of its system, whose sum could wrap; use trusted=False without servers, or "
        "run the system on each device and give its clipped outputs to a FilterQuery"
    )

    def __init__(
        self, sys: Any, gain: float, readings: Adjacency, initial_state: Array, size: int, dt: float
    ) -> None:
        bound = product_above(gain, readings.bound)
        super().__init__(checked_adjacency(bound, 2, np.eye(sys.noutputs), None), size)
        self.sys, self.readings, self.initial_state = sys, readings, initial_state
        self.signals, self.rows, self._gain, self._dt = (
            sys.ninputs,
            RowRule(readings.clip),
            gain,
            dt,
        )

    def alone(self) -> "NonlinearOutputs":
        return NonlinearOutputs(
            self.sys, self._gain, self.readings, self.initial_state, 1, self._dt
        )

    def start(self) -> Copies:
        return Copies(np.tile(self.initial_state, (self.size, 1)))

    def send(self, memory: Any, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        block, fill, first = delivery
        everyone = block.accepted(block.whole(), first)
        intake.require_room(len(everyone.ids), block.name)
        ids = list(map(str, everyone.ids)) if block.has_ids and memory.states.size else []
        if ids and memory.ids not in (None, ids):
            raise ValueError(
                f"{block.name} has other participants than the blocks before it, but each "
                "has a state of their own; keep the same ids, with NaN for the absent"
            )
        as_given = _is_in_order(block, everyone) if ids else memory.as_given
        if not as_given and (not ids or (first and memory.ids is None)):
            raise ValueError(
                f"{block.name} mixes readings with and without ids, but each participant has a "
                "state of their own, and their order is not clear; give ids in every call, or none"
            )
        states = memory.states.copy()
        if fault := self._add(states, everyone, fill, first, intake, totals):
            block.accepted(fault._replace(id=everyone.ids[fault.participant]), first)
        return Sent(Copies(states, ids or memory.ids, as_given))

    def skip(self, memory: Any, steps: int, prefilter: Matrices) -> Sent:
        if memory.states.size:
            raise ValueError(
                "a nonlinear system with states cannot skip steps, since its declared gain is for "
                "an unbroken signal; give it NaN for those steps, and a value in missing="
            )
        return Sent(memory)

    def _add(
        self,
        states: Array,
        everyone: Tile,
        fill: Array | None,
        first: int,
        intake: Intake,
        totals: Array,
    ) -> Fault | None:
        readings = everyone.values if fill is None else fill_gaps(everyone.values, fill)[0]
        if fault := non_finite(readings) or self._inexact(everyone.residuals, first):
            return fault
        outputs = self.outputs(states, readings, first)
        if isinstance(outputs, Fault):
            return outputs
        fault = add_values(outputs, None, intake, totals)
        return fault and fault._replace(signal=0)

    def _inexact(self, residuals: Array | None, first: int) -> Fault | None:
        """Step t may use 1 / (t + 1) of the power of the norm that is set aside for residuals."""
        if residuals is None:
            return None
        parts = _HARMONIC * self.signals * (first + 1.0 + np.arange(residuals.shape[2]))
        allowed = _DROPPED * self.readings.bound / parts ** (1 / self.readings.norm)
        refused = np.abs(residuals) > allowed
        return first_fault(_INEXACT_MEAN, refused, private=True) if refused.any() else None

    def outputs(self, states: Array, readings: Array, first: int) -> Array | Fault:
        """The (participants, outputs, time) outputs from step `first` on. Updates `states`."""
        readings, steps = clipped(readings, self.readings.clip), readings.shape[2]
        outputs = np.empty((len(readings), self.sys.noutputs, steps))
        for who, step in np.ndindex(len(readings), steps):
            time = float(first + step) * self._dt
            arguments = time, states[who].copy(), readings[who, :, step].copy()
            try:
                outputs[who, :, step] = self.sys.output(*arguments)
                if self.sys.nstates:
                    states[who] = self.sys.dynamics(*arguments)
            except Exception:  # Its message could quote a private value.
                return Fault(_FAILED, who, 0, step, private=True)
            if not np.isfinite([*outputs[who, :, step], *states[who]]).all():
                return Fault(_FAILED, who, 0, step, private=True)
        return outputs

    def saved(self, memory: Copies) -> Any:
        return encode(memory)

    def resumed(self, saved: Any) -> Copies:
        copies = decode(Copies, saved)
        return copies._replace(states=copies.states.reshape(self.size, len(self.initial_state)))


def _is_in_order(block: Block, by_key: Tile) -> bool:
    """Whether the table's order, that of the keys and that of any numbers are all the same."""
    tiles = block.reduce(Collecting())
    given = [] if isinstance(tiles, Fault) else [id for tile in tiles for id in tile.ids]
    are_numbers = all(isinstance(id, numbers.Real) for id in given)
    return given == list(by_key.ids) and (not are_numbers or given == sorted(given))
