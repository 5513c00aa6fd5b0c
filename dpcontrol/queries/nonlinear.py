"""A sum of nonlinear systems, whose gain the user declares."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..core.adjacency import checked_adjacency
from ..core.checks import frozen, positive
from ..core.contributions.nonlinear import NonlinearOutputs
from ..core.systems import require_discrete, static
from ..linear.frozen import Immutable
from .base import Clip, Plan, Query, checked_state


class NonlinearQuery(Query, Immutable):
    """Publish ``z = sum_i sys(y_i)`` for a nonlinear system (Le Ny and Pappas, Theorem 3).

    **The gain is declared, not verified.** If it is too small, the guarantee is void. Each
    participant's signal passes through its own copy of `sys`, and a mechanism's prefilter acts on
    the output of that copy.

    Parameters
    ----------
    sys : NonlinearIOSystem
        Discrete-time.
    gain : float
        A bound on the incremental gain of `sys`, as computed in floats, from l_norm to l2.
    bound, norm, count, clip
        As for `FilterQuery`.
    initial_state : array_like, optional
        The public initial state of each copy. Zero by default.

    Examples
    --------
    >>> squash = ct.nlsys(None, lambda t, x, u, params: np.tanh(u), inputs=1, outputs=1, dt=True)
    >>> dpc.NonlinearQuery(squash, gain=1, bound=3, count=20).sensitivity()
    3.0
    """

    _kind, _holds_code, _needs_everyone = "nonlinear", True, True

    def __init__(
        self,
        sys: ct.NonlinearIOSystem,
        *,
        gain: float,
        bound: float,
        norm: float = 2,
        count: int = 1,
        clip: Clip | None = None,
        initial_state: ArrayLike | None = None,
    ) -> None:
        if not isinstance(sys, ct.NonlinearIOSystem) or isinstance(sys, ct.StateSpace):
            raise TypeError(
                f"sys must be a NonlinearIOSystem, got {type(sys).__name__}; "
                "for a linear system use dpc.FilterQuery, which verifies the gain"
            )
        if not sys.ninputs or not sys.noutputs or sys.nstates is None:
            raise ValueError("sys must state its sizes; give control.nlsys inputs, outputs, states")
        if sys.dt is not None or sys.nstates:
            require_discrete(sys.dt, "sys")
        self.sys, self.dt, self.gain = sys, sys.dt, positive("gain", gain)
        self.reading_adjacency = checked_adjacency(bound, norm, np.eye(sys.ninputs), clip)
        self._protect(self.reading_adjacency, count)
        self.norm = self.reading_adjacency.norm
        self.initial_state = checked_state(initial_state, sys.nstates)
        self.signal_labels, self.labels = tuple(sys.input_labels), tuple(sys.output_labels)

        # To the designers, this is the plain sum of the outputs of `sys`.
        self.matrices = static(frozen(np.eye(sys.noutputs)))
        self.adjacency = self._copies(1.0).adjacency
        self._seal(
            sys,
            gain=self.gain,
            bound=self.bound,
            norm=self.norm,
            count=self.count,
            clip=self.clip,
            initial_state=self.initial_state,
        )

    def sensitivity(self) -> float:
        """The declared gain times the bound."""
        return self.adjacency.bound

    def _copies(self, dt: float) -> NonlinearOutputs:
        readings, start = self.reading_adjacency, self.initial_state
        return NonlinearOutputs(self.sys, self.gain, readings, start, self.count, dt)

    def _contribution(self, plan: Plan) -> NonlinearOutputs:
        return self._copies(plan.dt)

    @property
    def _sent_labels(self) -> tuple[str, ...]:
        return self.labels

    def _fields(self) -> dict[str, Any]:
        return self._common_fields(self.reading_adjacency) | {"gain": self.gain, "norm": self.norm}

    def _subject(self) -> str:
        return f"{self._protection('the signal', self.norm)}, through a gain of {self.gain:g}"

    def _caveats(self) -> list[str]:
        return ["the nonlinear gain is declared by the user, not verified"]

    def __repr__(self) -> str:
        return f"<NonlinearQuery: protects {self._describe()}>"
