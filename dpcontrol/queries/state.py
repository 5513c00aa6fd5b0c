"""An estimate of the participants' summed states, from a model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.adjacency import checked_adjacency
from ..core.checks import Array, finite_array, frozen
from ..core.errors import DesignError
from ..core.systems import float_matrices
from ..linear.conversion import as_state_space
from ..linear.frozen import FrozenStateSpace, labels_of
from ..linear.kalman import hidden_unstable_mode, steady_kalman
from ..linear.labels import positions_of
from ..linear.models import Model, Plant
from .base import BaseQuery, checked_labels, checked_state


class StateQuery(BaseQuery, FrozenStateSpace):
    """Publish an estimate of ``z = sum_i L x_i``, where each participant follows `sys`::

        x+ = A x + B w,    y = C x + D w,    w unit white noise

    Two data sets are adjacent if they differ in one participant's `private` states, by at most
    `bound` in the l2 norm over all time, while the other states and the noise ``D w`` stay the
    same. The query is an immutable `control.StateSpace`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The public, discrete-time model; see `discretize`. Process and measurement noise may be
        correlated. The states of a transfer function are those of ``control.ss(sys)``.
    L : array_like
        One row for each published signal, one column for each state.
    bound : float
        The largest change that stays hidden.
    private : list of str or int, optional
        The protected states. By default the measured signal itself is protected, which holds
        whether or not the model is right.
    count : int
        The number of participants of this kind.
    initial_state : array_like, optional
        The public mean of one participant's initial state. Zero by default.
    clip : (low, high), optional
        Saturate each reading. Each end is a number, one for each signal, or None.
    initial_covariance : array_like, optional
        The public covariance of that state: a matrix, its diagonal, or one variance. A Kalman
        postfilter is then time-varying, and converges much sooner.
    known_inputs : list of str or int, optional
        Inputs of `sys` that are not noise but public signals, the same for all participants.
    labels : list of str, optional
        Names of the published signals.

    Examples
    --------
    >>> car = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1,
    ...             states=["position", "velocity"])
    >>> query = dpc.StateQuery(car, [[0, 1 / 200]], private=["position"], bound=100, count=200)
    >>> round(query.sensitivity(), 4)
    0.378
    """

    def __init__(
        self,
        sys: Any,
        L: Any,
        *,
        bound: float,
        private: Any = None,
        count: int = 1,
        initial_state: Any = None,
        clip: Any = None,
        initial_covariance: Any = None,
        known_inputs: Any = None,
        labels: str | Sequence[str] | None = None,
    ) -> None:
        sys = as_state_space(sys)
        self._set_up(float_matrices(sys), sys.dt, **labels_of(sys))
        A, B, C, D = self.matrices
        self.L = _checked_L(L, len(A))
        self.private = None
        directions = np.eye(len(C))
        if private is not None:
            self.private = tuple(sorted(positions_of("private", private, self.state_labels)))
            directions = C[:, [state for state in self.private if C[:, state].any()]]
            if not directions.size:
                raise ValueError(
                    f"private={private!r} would add no noise at all: a change to those states "
                    "alone does not move the measurements, which would be published unprotected; "
                    "add a measured state, or protect the measurements with private=None"
                )
        self._protect(checked_adjacency(bound, 2, directions, clip), count)

        known = (
            []
            if known_inputs is None
            else positions_of("known_inputs", known_inputs, self.input_labels)
        )
        if len(known) == self.ninputs:
            raise ValueError("known_inputs lists every input of sys; at least one must be noise")
        self.known_inputs = tuple(known)
        self.initial_state = checked_state(initial_state, len(A))
        self.initial_covariance = _checked_covariance(initial_covariance, len(A))
        noise_B, noise_D = (frozen(np.delete(matrix, known, axis=1)) for matrix in (B, D))
        self.model = Model(A, noise_B, C, noise_D, self.L)
        self.plant = Plant(
            self.model,
            frozen(B[:, known]),
            frozen(D[:, known]),
            self.initial_state,
            self.initial_covariance,
        )
        self.signal_labels = tuple(self.output_labels)
        self.labels = checked_labels(labels, len(self.L))
        self._hidden_mode = hidden_unstable_mode(self.model)
        self._seal(
            FrozenStateSpace(self.matrices, self.dt, **labels_of(self)),
            self.L,
            bound=self.bound,
            private=self.private,
            count=self.count,
            initial_state=self.initial_state,
            clip=self.clip,
            initial_covariance=self.initial_covariance,
            known_inputs=self.known_inputs,
            labels=self.labels,
        )

    def sensitivity(self) -> float:
        """An upper bound on the l2 change of the Kalman estimate between adjacent data."""
        self._require_detectable("the query")
        return self._sensitivity_through(steady_kalman(self.model).filter)

    def _require_detectable(self, name: str) -> None:
        if (mode := self._hidden_mode) is not None:
            raise DesignError(
                f"the model of {name} is not detectable: its mode at "
                f"z = {mode if mode.imag else mode.real:.6g} is not stable and never shows in the "
                "measurements; measure it, or remove it from the model"
            )

    def _describe(self) -> str:
        if self.private is None:
            return self._protection("the measured signal", 2)
        names = ", ".join(self.state_labels[state] for state in self.private)
        text = self._protection(f"the state{'s' * (len(self.private) > 1)} {names}", 2)
        changes = self.adjacency.deviation
        can_cancel = np.linalg.matrix_rank(changes) < changes.any(axis=1).sum()
        return text + "; the readings must change exactly as C says" * bool(can_cancel)

    def __str__(self) -> str:
        return f"{super().__str__()}\n\nL = {self.L}\n\nProtects {self._describe()}"


def _checked_L(L: Any, states: int) -> Array:
    matrix = np.atleast_2d(finite_array("L", L))
    if not states:
        raise ValueError("sys has no states to estimate; for a static filter use dpc.FilterQuery")
    if matrix.ndim != 2 or matrix.shape[1] != states or not len(matrix):
        raise ValueError(
            f"L must have one column for each of the {states} states of sys, got shape "
            f"{matrix.shape}"
        )
    return matrix


def _checked_covariance(covariance: Any, states: int) -> Array | None:
    if covariance is None:
        return None
    matrix = finite_array("initial_covariance", covariance)
    if matrix.shape not in ((), (states,), (states, states)):
        raise ValueError(
            f"initial_covariance has shape {matrix.shape}, but sys has {states} states"
        )
    matrix = matrix if matrix.ndim == 2 else np.eye(states) * matrix
    tolerance = math.sqrt(np.finfo(float).eps) * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance or np.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise ValueError("initial_covariance must be symmetric and positive semidefinite")
    return frozen((matrix + matrix.T) / 2)
