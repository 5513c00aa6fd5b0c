"""The interface between a query's privacy rule and the gate."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..blocks import Block
from ..checks import Array
from ..gains.fir import FirResponse
from ..gains.response import ImpulseResponse
from ..sums.rounding import Intake
from ..sums.rows import RowRule
from ..systems import Matrices

ResponseBounds = ImpulseResponse | FirResponse


class Delivery(NamedTuple):
    """A `block` that begins at step `first`, and the public value for its gaps, if any."""

    block: Block
    fill: Array | None
    first: int


class Sent(NamedTuple):
    """What is left to say once a block has been summed.

    `memory` is private, and goes only to the next block. All other fields leave the gate without
    noise, so they may hold only what the query declares public; see `Evidence`.
    """

    memory: Any = None
    outputs: Array | None = None
    gaps: NDArray[np.bool_] | None = None
    flows: Array | None = None
    filled: int = 0
    halvings: Array | None = None
    offsets: Array | None = None


NOTHING = Sent()


class Sender(NamedTuple):
    """One kind of device: which of the query's `signals` it reads, and its own `contribution`.

    `columns` are the inputs of the query's prefilter that it feeds.
    """

    contribution: "Contribution"
    signals: tuple[int, ...]
    columns: tuple[int, ...]


class Contribution(ABC):
    """A privacy rule and its proof: `send` sums signals whose change `sensitivity` bounds.

    Attributes
    ----------
    size : int
        The most participants in one step's sum.
    signals : int
        How many signals a participant reads.
    width : int
        How many signals a participant sends. The prefilter has as many inputs.
    rows : RowRule
        How a participant's rows within one step become a reading.
    sent_range : (2, width) or None
        The range to which the gate clips what is sent.
    directions : (width, any)
        The input directions for which `sensitivity` wants the prefilter's `response`.
    """

    size: int
    signals: int
    width: int
    rows: RowRule
    sent_range: Array | None
    directions: Array

    # Which public field of `Sent` says who took part: "gaps", "flows" or neither.
    reports = ""
    skips_signals = False  # Whether it takes ``missing="skip"``.
    needs_every_step = False  # Whether the proof fails if time passes between two steps.
    shares_one_grid = False  # Whether `send` needs all its signals rounded to the same grid.
    # With servers: why `sent_range` cannot be finite, if a clip would not make it so.
    unbounded_because = ""
    # Without a clip: the size of change beside which readings should have ample room.
    usual_change = 0.0

    @abstractmethod
    def sensitivity(
        self, prefilter: Matrices, response: ResponseBounds, norm: int, horizon: int | None
    ) -> float:
        """An upper bound on the change of the prefilter's output between adjacent data.

        It is in the l1 or l2 `norm` over `horizon` steps or for ever, and may be infinite.
        """

    @abstractmethod
    def send(self, memory: Any, delivery: Delivery, intake: Intake, totals: Array) -> Sent:
        """Add what each participant sends to zeroed (pair, width, time) `totals`, once.

        `memory` is left as it was.
        """

    @abstractmethod
    def alone(self) -> "Contribution":
        """The same rule for one participant."""

    def senders(self) -> list[Sender]:
        """The kinds of device, if participants do not hand over their readings."""
        return [Sender(self.alone(), tuple(range(self.signals)), tuple(range(self.width)))]

    def require_devices_apart(self, prefilter: Matrices, adding_noise: bool) -> None:  # noqa: B027
        """Refuse a prefilter that devices could not run each by itself."""

    def skip(self, memory: Any, steps: int, prefilter: Matrices) -> Sent:
        """Pass steps at which no one sends anything, and for which nothing is released.

        The prefilter pauses, so to it the steps on either side are neighbours. A rule whose proof
        counts the distance between steps must refuse that, if the `prefilter` has states.
        """
        return Sent(memory)

    def start(self) -> Any:
        """The memory before the first step."""
        return None

    def saved(self, memory: Any) -> Any:
        """`memory` as JSON values."""
        return None

    def resumed(self, saved: Any) -> Any:
        return None
