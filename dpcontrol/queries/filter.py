"""A filter of the summed signals."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..core.adjacency import checked_adjacency
from ..core.certificate import MOST_STEPS
from ..core.checks import whole
from ..core.contributions.base import Contribution
from ..core.contributions.events import SpacedEvents
from ..core.gains.bounds import response_of
from ..core.gains.events import Events
from ..core.systems import System, connected
from ..linear.conversion import filter_matrices, require_filter_size
from ..linear.frozen import FrozenStateSpace, labels_of, system_fields, system_from
from ..progress import Progress
from .base import Plan, Query, common_arguments
from .durations import counted

Clip = Sequence[ArrayLike | None] | None


class FilterQuery(Query, FrozenStateSpace):
    """Publish ``z = sum_i sys(y_i)``: a filter applied to the sum of all participants' signals.

    Two data sets are adjacent if they differ in one participant's signal, by at most `bound` in
    the l_norm norm over all time. The query is an immutable `control.StateSpace`.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or scipy.signal.dlti
        The discrete-time filter. Its inputs are one participant's signals.
    bound : float
        The largest change that stays hidden; see `window_bound`.
    norm : float
        From 1 (a total of events) to 2 (energy).
    count : int
        The number of participants of this kind.
    clip : (low, high), optional
        Saturate each reading. Each end is a number, one for each signal, or None.
    events : int, optional
        With ``norm=1``: hide changes at up to this many steps, each of size up to `bound`. That
        needs less noise than one `bound` for their total, which lets them all fall on one step.
    spacing : int, optional
        Those steps lie at least this many apart; 1 by default.

    Examples
    --------
    >>> average = ct.tf(np.ones(4) / 4, [1, 0, 0, 0], dt=True)
    >>> round(dpc.FilterQuery(average, bound=2, norm=1, count=50).sensitivity(), 6)
    1.0
    """

    _kind = "filter"

    def __init__(
        self,
        sys: System,
        *,
        bound: float,
        norm: float = 2,
        count: int = 1,
        clip: Clip = None,
        events: int | None = None,
        spacing: int | None = None,
    ) -> None:
        if isinstance(sys, ct.NonlinearIOSystem) and not isinstance(sys, ct.StateSpace):
            raise TypeError("sys is nonlinear; use dpc.NonlinearQuery, and declare its gain")
        matrices = filter_matrices(sys)
        require_filter_size(matrices)
        self._set_up(matrices, sys.dt, **labels_of(sys))
        self._protect(checked_adjacency(bound, norm, np.eye(self.ninputs), clip), count)
        self.norm = self.adjacency.norm
        self.events, self.spacing = _checked_events(events, spacing, self.norm)
        self._events = Events(self.events or 1, self.spacing or 1)
        self.signal_labels, self.labels = tuple(self.input_labels), tuple(self.output_labels)
        plain = FrozenStateSpace(self.matrices, self.dt, **labels_of(self))
        self._seal(
            plain,
            bound=self.bound,
            norm=self.norm,
            count=self.count,
            clip=self.clip,
            **self._event_fields(),
        )

    def sensitivity(self) -> float:
        """An upper bound on the l2 change of the output between adjacent data; may be ``inf``."""
        with Progress("sensitivity"):
            if self.events is None:
                return self._sensitivity_through(self.matrices)
            rule, system = SpacedEvents(self.adjacency, self._events, 1), connected(self.matrices)
            return rule.sensitivity(system, response_of(system, rule.directions, None), 2, None)

    def _contribution(self, plan: Plan) -> Contribution:
        if self.events is None:
            return super()._contribution(plan)
        return SpacedEvents(self.adjacency, self._events, self.count)

    def _event_fields(self) -> dict[str, Any]:
        return {} if self.events is None else {"events": self.events, "spacing": self.spacing}

    def _fields(self) -> dict[str, Any]:
        own = {"norm": self.norm, **self._event_fields()}
        return self._common_fields(self.adjacency) | system_fields(self) | own

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], version: int) -> "FilterQuery":
        own = {name: fields[name] for name in ("events", "spacing") if name in fields}
        return cls(system_from(fields), norm=fields["norm"], **own, **common_arguments(fields))

    def _subject(self) -> str:
        if self.events is None:
            return self._protection("the signal", self.norm)
        apart = f" that lie at least {self.spacing} apart" * (self._events.spacing > 1)
        changes = f"at up to {counted(self.events, 'step')}{apart}, each up to"
        return self._protection("the signal", self.norm, changes=changes)

    def _caveats(self) -> list[str]:
        closer = ", or closer ones," * (self._events.spacing > 1)
        return [] if self.events is None else [f"more changes{closer} are protected less"]

    def __str__(self) -> str:
        return f"{super().__str__()}\n\nProtects {self._describe()}"


def _checked_events(events: Any, spacing: Any, norm: float) -> tuple[int | None, int | None]:
    if events is None:
        if spacing is not None:
            raise ValueError("spacing is the least distance between events; give events= as well")
        return None, None
    if norm != 1:
        raise ValueError(
            f"events goes with norm=1, under which bound is the size of each; got norm={norm:g}"
        )
    checked = whole("events", events), whole("spacing", 1 if spacing is None else spacing)
    for name, value in zip(("events", "spacing"), checked, strict=True):
        if value > MOST_STEPS:
            raise ValueError(f"{name} must be at most 2**36, the most steps of any release")
    return checked
