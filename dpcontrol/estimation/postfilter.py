"""The interface of all that follows the noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.serial import decode, encode
from ..core.systems import Matrices


class Estimate(NamedTuple):
    """(outputs, time) values and their standard errors, which are (outputs, 1) if constant.

    `alarm` says what is wrong, if this block is the first to contradict the model.
    """

    values: Array
    std: Array
    alarm: str = ""


class Smoothed(NamedTuple):
    """(outputs, time) values from all steps of a block, and their standard errors.

    `covariance` is (outputs, outputs, time), if it was asked for. Only its correlations count.
    """

    values: Array
    std: Array
    covariance: Array | None = None


class Postfilter(ABC):
    """From the noisy channel to estimates. It never sees a reading, so it needs no proof.

    A new one needs `State`, `mse`, `start` and `run`. No method changes a state that it is given,
    so a caller may keep an old state and run from it again.

    Attributes
    ----------
    State : type
        A named tuple that `core.serial` can write.
    mse : float
        The predicted steady-state error, summed over the outputs.
    limits : (float, float)
        The public range of each output.
    """

    State: ClassVar[Any] = None
    mse: float
    limits: tuple[float, float] = (-math.inf, math.inf)

    @abstractmethod
    def start(self) -> Any:
        """The state before the first step."""

    @abstractmethod
    def run(self, state: Any, evidence: Evidence) -> tuple[Estimate, Any]:
        """The estimates of a block, and the state after it.

        The result must not depend on how the steps are split into blocks. At a step that is
        `lost`, the estimate is a prediction, and nothing is learned.
        """

    def forecast(self, state: Any, future: Evidence) -> Estimate:
        """Predictions from `state`, for a `future` in which every step is `lost`."""
        return self.run(state, future)[0]

    def smooth(self, state: Any, evidence: Evidence, jointly: bool = False) -> Smoothed:
        """Estimates of a block from all its steps, given the `state` before it.

        `jointly` asks for the covariance too, which takes longer.
        """
        raise ValueError("smoothing needs a SeriesQuery, or a model and a mechanism that tracks it")

    def innovations(self, state: Any, evidence: Evidence) -> Array:
        """What was not expected of the channel, (rows, time), given the `state` before it.

        Under the model it is unit white noise. It is NaN where nothing was measured, or where
        nothing could yet be expected.
        """
        raise ValueError("innovations need a SeriesQuery, or a model that says what to expect")

    def covariance(self, state: Any, evidence: Evidence) -> Array:
        """The (outputs, outputs, time) covariance of the errors of `run`."""
        raise ValueError("this stream gives no estimates whose errors have a covariance")

    @property
    def caveats(self) -> Sequence[str]:
        """What a reader of the predicted error must know."""
        return ()

    @property
    def steady_system(self) -> Matrices:
        """The linear system from the channel to the estimates, once it has settled."""
        raise AttributeError("this mechanism's postfilter is no fixed linear system")

    def settling_steps(self) -> float:
        """The steps until a wrong start has faded to 2%."""
        return 0.0

    def saved(self, state: Any) -> Any:
        """`state` as JSON values, for a checkpoint or a journal."""
        return encode(state)

    def resumed(self, saved: Any, steps: int) -> tuple["Postfilter", Any]:
        """The postfilter that goes on from what was `saved` after `steps` steps, and its state.

        That is this one, unless the state is in coordinates that another machine chose.
        """
        return self, decode(self.State, saved)

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple["Postfilter", Any]:
        """As `resumed`, from the fields of a checkpoint of format version 1 or 2."""
        raise ValueError("no release wrote this kind of postfilter in that format")
