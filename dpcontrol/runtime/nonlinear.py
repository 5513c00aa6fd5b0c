"""Running each participant's own copy of a nonlinear system."""

from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..core.checks import Array
from ..data.arrays import Fault
from ..data.totals import filled_floats, non_finite

_FAILED = (
    "made the nonlinear system fail or give a value that is not finite; to see why, run the "
    "system on that participant's signal yourself"
)


class NonlinearFront(NamedTuple):
    """`sys` with its public initial state, fed with readings clipped to `clip`."""

    sys: ct.NonlinearIOSystem
    initial_state: Array
    clip: Array | None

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
