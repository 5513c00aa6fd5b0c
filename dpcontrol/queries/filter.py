"""A filter of the summed signals."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..core.adjacency import checked_adjacency
from ..core.systems import System
from ..linear.conversion import filter_matrices, require_filter_size
from ..linear.frozen import FrozenStateSpace, labels_of, system_fields, system_from
from ..progress import Progress
from .base import Query, common_arguments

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

    Examples
    --------
    >>> average = ct.tf(np.ones(4) / 4, [1, 0, 0, 0], dt=True)
    >>> round(dpc.FilterQuery(average, bound=2, norm=1, count=50).sensitivity(), 6)
    1.0
    """

    _kind = "filter"

    def __init__(
        self, sys: System, *, bound: float, norm: float = 2, count: int = 1, clip: Clip = None
    ) -> None:
        if isinstance(sys, ct.NonlinearIOSystem) and not isinstance(sys, ct.StateSpace):
            raise TypeError("sys is nonlinear; use dpc.NonlinearQuery, and declare its gain")
        matrices = filter_matrices(sys)
        require_filter_size(matrices)
        self._set_up(matrices, sys.dt, **labels_of(sys))
        self._protect(checked_adjacency(bound, norm, np.eye(self.ninputs), clip), count)
        self.norm = self.adjacency.norm
        self.signal_labels, self.labels = tuple(self.input_labels), tuple(self.output_labels)
        plain = FrozenStateSpace(self.matrices, self.dt, **labels_of(self))
        self._seal(plain, bound=self.bound, norm=self.norm, count=self.count, clip=self.clip)

    def sensitivity(self) -> float:
        """An upper bound on the l2 change of the output between adjacent data; may be ``inf``."""
        with Progress("sensitivity"):
            return self._sensitivity_through(self.matrices)

    def _fields(self) -> dict[str, Any]:
        return self._common_fields(self.adjacency) | system_fields(self) | {"norm": self.norm}

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], version: int) -> "FilterQuery":
        return cls(system_from(fields), norm=fields["norm"], **common_arguments(fields))

    def _subject(self) -> str:
        return self._protection("the signal", self.norm)

    def __str__(self) -> str:
        return f"{super().__str__()}\n\nProtects {self._describe()}"
