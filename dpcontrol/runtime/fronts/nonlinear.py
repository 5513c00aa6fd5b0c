"""Running each participant's own copy of a nonlinear system."""

from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, finite_array
from ...data.arrays import Block, Fault
from ...data.totals import Adder, add_totals, filled_floats, non_finite
from ...data.tracks import Tracks, participant_key
from ...queries import NonlinearQuery
from .plain import Delivery, Front, Taken

_FAILED = (
    "made the nonlinear system fail or give a value that is not finite; to see why, run the "
    "system on that participant's signal yourself"
)


class Copies(NamedTuple):
    """Each participant's state, and the `ids` that those belong to once a table has given any."""

    states: Array
    ids: list[str] | None = None


class NonlinearFront(Front):
    """Feeds `count` copies of the query's system with clipped readings, and sums their outputs."""

    def __init__(self, query: NonlinearQuery, count: int, dt: float | bool) -> None:
        self._query, self._dt = query, dt
        self.sys, self.clip = query.sys, query.reading_adjacency.clip
        self._start = Copies(np.tile(query.initial_state, (count, 1)))

    def alone(self) -> "NonlinearFront":
        return NonlinearFront(self._query, 1, self._dt)

    def start(self) -> Copies:
        return self._start

    def add(self, memory: Copies, delivery: Delivery, adder: Adder, totals: Array) -> Taken:
        kind, block, fill, first, _ = delivery
        block = _in_key_order(block)
        ids = list(map(str, block.ids or ())) if memory.states.size else []
        if ids and memory.ids not in (None, ids):
            raise ValueError(
                f"{kind.name} has other participants than the blocks before it, but each "
                "has a state of their own; keep the same ids, with NaN for the absent"
            )
        times = np.arange(first, first + totals.shape[2], dtype=float) * self._dt
        mapped = self.run(memory.states, block.values, fill, times)
        if isinstance(mapped, Fault):
            raise mapped.error(kind, block)
        if fault := add_totals(mapped[0], adder, None, totals):
            raise fault.error(kind._replace(signals=()), block)
        return Taken(Copies(mapped[1], ids or memory.ids))

    def to_json(self, memory: Copies) -> dict[str, Any]:
        return memory._asdict()

    def from_json(self, fields: dict[str, Any]) -> Copies:
        states = finite_array("states", fields["states"]).reshape(self._start.states.shape)
        return Copies(states, fields["ids"])

    def run(
        self, states: Array, values: Any, fill: Array | None, times: Array
    ) -> tuple[Array, Array] | Fault:
        """The (participants, outputs, time) outputs, and the states after them."""
        readings = filled_floats(
            values if isinstance(values, np.ndarray) else values.compute(), fill
        )
        if isinstance(readings, Fault):
            return readings
        if fault := non_finite(readings):
            return fault
        if self.clip is not None:
            readings = np.clip(readings, self.clip[0][:, None], self.clip[1][:, None])
        outputs, states = np.empty((len(readings), self.sys.noutputs, len(times))), states.copy()
        for participant, step in np.ndindex(len(readings), len(times)):
            arguments = times[step], states[participant].copy(), readings[participant, :, step]
            try:
                outputs[participant, :, step] = self.sys.output(*arguments)
                if self.sys.nstates:
                    states[participant] = self.sys.dynamics(*arguments)
            except Exception:  # Its message could quote a private value.
                return Fault(_FAILED, participant, 0, step)
            if not np.isfinite([*outputs[participant, :, step], *states[participant]]).all():
                return Fault(_FAILED, participant, 0, step)
        return outputs, states


def _in_key_order(block: Block) -> Block:
    """The order of a table's columns must not decide whose state is whose."""
    if block.ids is None or isinstance(block.values, Tracks):  # Tracks come in this order.
        return block
    ids, keys = block.ids, list(map(participant_key, block.ids))
    order = sorted(range(len(keys)), key=keys.__getitem__)
    return block._replace(values=block.values[order], ids=[ids[row] for row in order])
