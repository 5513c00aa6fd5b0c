"""What every estimator takes and gives."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..core.checks import Array
from ..core.systems import Matrices


class Evidence(NamedTuple):
    """All that may be looked at after the noise, for a block of steps from step `first` on.

    `channel` is (rows, time): the noisy rows, and then any public outputs. The rest is public: the
    known (inputs, time); which of the queries' (signals, time) are `gaps`; and for each query the
    `flows` of participants, if presence varies. `design` tells the releases of mechanisms apart.
    """

    channel: Array
    inputs: Array
    first: int = 0
    gaps: NDArray[np.bool_] | None = None
    flows: tuple[Array, ...] | None = None
    design: Hashable = None

    @property
    def signals(self) -> Array:
        return np.vstack([self.channel, self.inputs]) if len(self.inputs) else self.channel


def require_from_start(evidence: Evidence) -> None:
    if evidence.first:
        raise ValueError(
            f"released starts at step {evidence.first}, but the model's start is known only "
            "for step 0; give the stream's first block, or a whole release"
        )


class Estimate(NamedTuple):
    """(outputs, time) values and their standard errors, which are (outputs, 1) if constant.

    `alarm` says what is wrong, if this block is the first to contradict the model.
    """

    values: Array
    std: Array
    alarm: str = ""


class Postprocessor(Protocol):
    """From evidence to a release. No method changes a state that it is given."""

    def start(self) -> Any: ...

    def run(self, state: Any, evidence: Evidence) -> tuple[Estimate, Any]: ...

    def to_json(self, state: Any) -> dict[str, Any]:
        """The fields of a checkpoint."""

    def from_json(self, fields: dict[str, Any], steps: int) -> tuple["Postprocessor", Any]:
        """The postprocessor that goes on from those fields, and its state."""


class Estimator(Protocol):
    """All that follows the noise, for one design."""

    @property
    def mse(self) -> float: ...

    @property
    def postfilter(self) -> Matrices: ...

    @property
    def postprocessor(self) -> Postprocessor: ...

    @property
    def caveats(self) -> list[str]:
        """What a reader of the predicted error must know."""

    def settling_steps(self) -> float: ...

    def smooth(self, evidence: Evidence) -> Estimate:
        """Estimates of the evidence's steps from all of it."""

    def forecast(self, evidence: Evidence, future: Array) -> Estimate:
        """Estimates of the steps after it, whose known (inputs, time) are `future`."""


class Smoothing:
    """`smooth` and `forecast`, for an estimator whose smoother can run on past the evidence."""

    def smooth(self, evidence: Evidence) -> Estimate:
        require_from_start(evidence)
        return self._smooth_and_go_on(evidence, evidence.inputs[:, :0])

    def forecast(self, evidence: Evidence, future: Array) -> Estimate:
        require_from_start(evidence)
        values, std, _ = self._smooth_and_go_on(evidence, future)
        return Estimate(values[:, -future.shape[1] :], std[:, -future.shape[1] :])

    def _smooth_and_go_on(self, evidence: Evidence, future: Array) -> Estimate:
        raise NotImplementedError
