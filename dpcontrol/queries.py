"""Queries: what is to be published, and what must stay hidden."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np
from flint import arb, ctx

from .core.adjacency import Adjacency, checked_adjacency
from .core.balls import above
from .core.budget import Budget
from .core.checks import Array, finite_array, frozen, positive, whole
from .core.errors import DesignError
from .core.systems import (
    Matrices,
    common_timebase,
    float_matrices,
    require_discrete,
    static,
)
from .linear.frozen import FrozenStateSpace, Immutable, labels_of
from .linear.kalman import hidden_unstable_mode, steady_kalman
from .linear.labels import positions_of
from .linear.models import Model, Plant

if TYPE_CHECKING:
    from .mechanism import Mechanism


class _Query:
    """What all queries share."""

    adjacency: Adjacency
    bound: float
    count: int
    clip: tuple[Any, Any] | None
    signal_labels: tuple[str, ...]
    labels: tuple[str, ...]

    def _protect(self, adjacency: Adjacency, count: Any) -> None:
        self.adjacency, self.bound, self.count = adjacency, adjacency.bound, whole("count", count)
        self.clip = None
        if adjacency.clip is not None:
            low, high = (
                float(end[0]) if (end == end[0]).all() else tuple(end.tolist())
                for end in adjacency.clip
            )
            self.clip = low, high

    def _sensitivity_through(self, prefilter: Matrices) -> float:
        with ctx.workprec(128):
            return above(arb(self.adjacency.bound) * self.adjacency.gain_through(prefilter))

    def _protection(self, subject: str, norm: float) -> str:
        clipping = "" if self.clip is None else f"; readings are clipped to {self.clip}"
        who = "the one participant" if self.count == 1 else f"any one of {self.count} participants"
        return (
            f"{subject} of {who}, against changes up to {self.bound:g} (l{norm:g} norm){clipping}"
        )

    def privatize(self, budget: Budget, **options: Any) -> "Mechanism":
        """The most accurate mechanism for this query: ``design(self, budget, **options)``."""
        from .synthesis.selection import design

        return design(self, budget, **options)


class FilterQuery(_Query, FrozenStateSpace):
    """Publish ``z = sum_i sys(y_i)``: a filter applied to the sum of all participants' signals.

    Two data sets are adjacent if they differ in one participant's signal, by at most `bound` in
    the l_norm norm over all time. The query is an immutable `control.StateSpace`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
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

    def __init__(
        self, sys: Any, *, bound: float, norm: float = 2, count: int = 1, clip: Any = None
    ) -> None:
        if isinstance(sys, ct.NonlinearIOSystem) and not isinstance(sys, ct.StateSpace):
            raise TypeError("sys is nonlinear; use dpc.NonlinearQuery, and declare its gain")
        self._set_up(float_matrices(sys), sys.dt, **labels_of(sys))
        self._protect(checked_adjacency(bound, norm, np.eye(self.ninputs), clip), count)
        self.norm = self.adjacency.norm
        self.signal_labels, self.labels = tuple(self.input_labels), tuple(self.output_labels)
        plain = FrozenStateSpace(self.matrices, self.dt, **labels_of(self))
        self._seal(plain, bound=self.bound, norm=self.norm, count=self.count, clip=self.clip)

    def sensitivity(self) -> float:
        """An upper bound on the l2 change of the output between adjacent data; may be ``inf``."""
        return self._sensitivity_through(self.matrices)

    def _describe(self) -> str:
        return self._protection("the signal", self.norm)

    def __str__(self) -> str:
        return f"{super().__str__()}\n\nProtects {self._describe()}"


class StateQuery(_Query, FrozenStateSpace):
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
        if isinstance(sys, ct.TransferFunction):
            float_matrices(sys)
            sys = ct.ss(sys)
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
        self.initial_state = _checked_state(initial_state, len(A))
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
        self.labels = _checked_labels(labels, len(self.L))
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
        as_queries(self)
        return self._sensitivity_through(steady_kalman(self.model).filter)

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


class NonlinearQuery(_Query, Immutable):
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

    def __init__(
        self,
        sys: ct.NonlinearIOSystem,
        *,
        gain: float,
        bound: float,
        norm: float = 2,
        count: int = 1,
        clip: Any = None,
        initial_state: Any = None,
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
        self.initial_state = _checked_state(initial_state, sys.nstates)
        self.signal_labels, self.labels = tuple(sys.input_labels), tuple(sys.output_labels)

        # To the designers and the core, this is the plain sum of the outputs of `sys`.
        identity = frozen(np.eye(sys.noutputs))
        self.matrices = static(identity)
        with ctx.workprec(128):
            self.adjacency = checked_adjacency(
                above(arb(self.gain) * self.bound), 2, identity, None
            )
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

    def _describe(self) -> str:
        declared = f"the nonlinear gain {self.gain:g} is declared by the user, not verified"
        return f"{self._protection('the signal', self.norm)}; {declared}"

    def __repr__(self) -> str:
        return f"<NonlinearQuery: protects {self._describe()}>"


Query = FilterQuery | StateQuery | NonlinearQuery


def as_queries(queries: Any) -> tuple[Any, ...]:
    """One query or several, checked to be summable and, if they are models, detectable."""
    listed = tuple(queries) if isinstance(queries, list | tuple) else (queries,)
    if not listed:
        raise ValueError("queries is empty; give one query for each kind of participant")
    first = listed[0]
    for index, query in enumerate(listed):
        if not isinstance(query, Query):
            raise TypeError(
                f"queries must be a FilterQuery or StateQuery, or a list of them, got "
                f"{type(query).__name__}; wrap the system, as in dpc.FilterQuery(sys, bound=...)"
            )
        if isinstance(query, StateQuery) != isinstance(first, StateQuery):
            raise TypeError("queries mixes StateQuery with filter queries; use one kind")
        if len(query.labels) != len(first.labels):
            raise ValueError(
                f"queries are summed, so their outputs must match: query 0 has "
                f"{len(first.labels)} and query {index} has {len(query.labels)}"
            )
    timebase_of(listed)
    if isinstance(first, StateQuery):
        _check_models(listed)
    return listed


def timebase_of(queries: Sequence[Query]) -> float | bool:
    return common_timebase((f"query {index}", query.dt) for index, query in enumerate(queries))


def known_input_count(queries: Sequence[Query]) -> int:
    """How many public inputs the participants share."""
    return max(len(query.known_inputs) if isinstance(query, StateQuery) else 0 for query in queries)


def _check_models(queries: Sequence[StateQuery]) -> None:
    if len({len(query.known_inputs) for query in queries} - {0}) > 1:
        raise ValueError("known_inputs are shared, so each query must list as many, or none")
    if len({query.initial_covariance is None for query in queries}) > 1:
        raise ValueError("give initial_covariance for every query or for none")
    for index, query in enumerate(queries):
        if (mode := query._hidden_mode) is not None:
            raise DesignError(
                f"the model of query {index} is not detectable: its mode at "
                f"z = {mode if mode.imag else mode.real:.6g} is not stable and never shows in the "
                "measurements; measure it, or remove it from the model"
            )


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


def _checked_state(state: Any, states: int) -> Array:
    values = finite_array("initial_state", 0 if state is None else state)
    if values.ndim and values.size != states:
        raise ValueError(f"initial_state has {values.size} entries, but sys has {states} states")
    return frozen(np.broadcast_to(values.ravel() if values.ndim else values, states))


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


def _checked_labels(labels: str | Sequence[str] | None, outputs: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(f"z[{index}]" for index in range(outputs))
    names = tuple(labels) if isinstance(labels, list | tuple) else (labels,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"labels must be strings, got {labels!r}")
    if len(names) != outputs or len(set(names)) != outputs or "." in "".join(map(str, names)):
        raise ValueError(
            f"labels must give {outputs} different names, one for each row of L, without '.', "
            f"which python-control reserves; got {labels!r}"
        )
    return tuple(map(str, names))
