"""An estimate of the participants' summed states, from a model."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.adjacency import Adjacency, checked_adjacency
from ..core.certificate import Source
from ..core.checks import Array, flag, frozen, positive, whole
from ..core.contributions.base import Contribution
from ..core.contributions.owners import Owners, Part
from ..core.errors import DesignError
from ..core.gate import Gate
from ..core.systems import Matrices, System, float_matrices
from ..data.arrays import Schema
from ..estimation.postfilter import Postfilter
from ..linear.algebra import series
from ..linear.conversion import as_state_space
from ..linear.fills import is_wild, wandering
from ..linear.frozen import FrozenStateSpace, labels_of, system_fields, system_from
from ..linear.increments import cancelling_taps, increment_filter, of_increments
from ..linear.kalman import hidden_unstable_mode, steady_kalman
from ..linear.labels import positions_of
from ..linear.models import Model, Plant, visible_part, with_shared_scaled
from . import state_parts
from .arguments import (
    Names,
    check_models,
    checked_covariance,
    checked_inputs,
    checked_L,
    checked_owners,
    one_of,
    owners_bounds,
)
from .base import MAX_COUNT, Clip, Plan, Query, checked_labels, checked_state, common_arguments
from .proposals import Filters, checked_filters

_KEYWORDS = (
    "bound", "private", "count", "clip", "initial_covariance", "known_inputs", "labels",
    "exact_readings", "presence", "statistic", "shared_inputs", "owners", "max_count",
)  # fmt: skip
_SAVED = ("L", "private", "initial_state", "initial_covariance", "known_inputs", "labels")
# The fields that were added to saved designs since version 1, with the values that it meant.
_ADDED: dict[str, Any] = {
    "exact_readings": True,
    "presence": "fixed",
    "statistic": "sum",
    "shared_inputs": (),
    "owners": None,
    "max_count": MAX_COUNT,
}


class StateQuery(Query, FrozenStateSpace):
    """Publish an estimate of ``z = sum_i L x_i``, where each participant follows `sys`::

        x+ = A x + B w,    y = C x + D w,    w unit white noise

    Two data sets are adjacent if they differ in one participant's `private` states, by at most
    `bound` in the l2 norm over all time, while the other states and the noise ``D w`` stay the
    same. The query is an immutable `control.StateSpace`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The public, discrete-time model; see `discretize`. Process and measurement noise may be
        correlated. The manual says which states a transfer function gets.
    L : array_like
        One row for each published signal, one column for each state.
    bound : float
        The largest change that stays hidden. With `owners`, one number or one for each owner.
    private : list of str or int, optional
        The protected states. By default the measured signal itself is protected, which holds
        whether or not the model is right.
    count : int
        The number of participants of this kind; if it varies, the number expected at once.
    initial_state : array_like, optional
        The public mean of one participant's initial state. Without this and `initial_covariance`
        the start is unknown: stable modes are stationary, and the others may start anywhere.
    clip : (low, high), optional
        Saturate each reading. Each end is a number, one for each signal, or None.
    initial_covariance : array_like, optional
        The public covariance of that state: a matrix, its diagonal, or one variance. If only
        one of the two is given, the other is zero. If presence varies, they describe each newcomer.
    known_inputs : list of str or int, optional
        Inputs of `sys` that are not noise but public signals, the same for all participants.
    labels : list of str, optional
        Names of the published signals.
    exact_readings : bool
        With `private`: let a design rely on readings that change exactly as ``C`` says, which is
        the paper's adjacency. By default nothing is assumed to cancel between signals.
    presence : "fixed" or "varying"
        With "varying", participants enter and leave, a gap means absent, and the data may hold any
        number of them. **When each is present is public.**
    statistic : "sum" or "mean"
        "mean" divides by the number present, over all queries of a list.
    shared_inputs : list of str or int, optional
        Noise inputs that are one signal for all participants of all queries, such as the weather.
    owners : list of lists of str or int, optional
        For one plant whose sensors belong to different people: the outputs of each owner. Adjacent
        data differ in one owner's signals. **Outputs of no owner are public.**
    max_count : int
        The most participants at one step, if presence varies.

    Examples
    --------
    >>> car = ct.ss([[1, 1], [0, 1]], [[0.5, 0], [1, 0]], [[1, 0]], [[0, 1]], dt=1,
    ...             states=["position", "velocity"])
    >>> query = dpc.StateQuery(car, [[0, 1 / 200]], private=["position"], bound=100, count=200)
    >>> round(query.sensitivity(), 4)
    0.378
    """

    _kind = _family = "state"

    def __init__(
        self,
        sys: System,
        L: ArrayLike,
        *,
        bound: float | Sequence[float] | Array,
        private: Names | None = None,
        count: int = 1,
        initial_state: ArrayLike | None = None,
        clip: Clip | None = None,
        initial_covariance: ArrayLike | None = None,
        known_inputs: Names | None = None,
        labels: str | Sequence[str] | None = None,
        exact_readings: bool = False,
        presence: str = "fixed",
        statistic: str = "sum",
        shared_inputs: Names | None = None,
        owners: Iterable[Names] | None = None,
        max_count: int = MAX_COUNT,
    ) -> None:
        converted = as_state_space(sys)
        self._set_up(float_matrices(converted), converted.dt, **labels_of(converted))
        self.L = checked_L(L, self.nstates)
        self.signal_labels = tuple(self.output_labels)
        self.labels = checked_labels(labels, len(self.L))
        self.exact_readings = flag("exact_readings", exact_readings)
        self.presence = one_of("presence", presence, "fixed", "varying")
        self.statistic = one_of("statistic", statistic, "sum", "mean")
        self.max_count = whole("max_count", max_count)
        self.private: tuple[int, ...] | None = None
        self.owners = None if owners is None else checked_owners(owners, self.signal_labels)
        if self.owners is None:
            self._protect_participants(bound, private, count, clip)
        else:
            self._protect_owners(self.owners, bound, private, count, clip)

        known, shared = checked_inputs(known_inputs, shared_inputs, self.input_labels)
        self.known_inputs, self.shared_inputs = tuple(known), tuple(shared)
        self._input_labels = tuple(self.input_labels[index] for index in known)
        self._direct_inputs = tuple(self.input_labels[i] for i in known if self.D[:, i].any())
        self._public_labels = tuple(self.signal_labels[output] for output in self.public)
        self._gaps_are_absences = self.presence == "varying"
        self.initial_state = checked_state(initial_state, self.nstates)
        self.initial_covariance = checked_covariance(initial_covariance, self.nstates)
        self._set_up_models(unknown_start=initial_state is None and initial_covariance is None)
        self._seal(
            FrozenStateSpace(self.matrices, self.dt, **labels_of(self)),
            self.L,
            initial_state=None if self.plant.unknown_start else self.initial_state,
            **{name: getattr(self, name) for name in _KEYWORDS},
        )

    def _protect_participants(self, bound: Any, private: Any, count: Any, clip: Any) -> None:
        C = self.matrices.C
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
        self._protect(checked_adjacency(bound, 2, directions, clip, self.exact_readings), count)
        if self.presence == "varying" and self.count > self.max_count:
            raise ValueError(f"count={self.count} is above max_count={self.max_count}; raise that")
        self.parts: tuple[Part, ...] = (Part(tuple(range(len(C))), self.adjacency),)
        self.public: tuple[int, ...] = ()

    def _protect_owners(
        self, owners: Sequence[tuple[int, ...]], bound: Any, private: Any, count: Any, clip: Any
    ) -> None:
        if private is not None:
            raise ValueError(
                "private= cannot go with owners=: the plant's states belong to no one, and each "
                "owner's measured signals are what is protected; leave private out"
            )
        if whole("count", count) != 1 or self.presence != "fixed":
            raise ValueError(
                "owners= describes one plant, so it needs count=1 and presence='fixed'; list one "
                "query for each plant, and release with missing=0 if sensors drop out"
            )
        bounds = [positive("bound", each) for each in owners_bounds(bound, len(owners))]
        owned = sorted(output for outputs in owners for output in outputs)
        self._protect(checked_adjacency(max(bounds), 2, np.eye(self.noutputs)[:, owned], clip), 1)
        self.bound = tuple(bounds) if np.ndim(bound) else bounds[0]  # type: ignore[assignment]
        ends = self.adjacency.clip
        self.parts = tuple(
            Part(
                outputs,
                checked_adjacency(
                    own, 2, np.eye(len(outputs)), None if ends is None else ends[:, outputs]
                ),
            )
            for outputs, own in zip(owners, bounds, strict=True)
        )
        self.public = tuple(sorted(set(range(self.noutputs)) - set(owned)))

    def _set_up_models(self, unknown_start: bool) -> None:
        """`participant` is one as given. `whole_plant` is the share of one in the total, and
        `plant` is the part of that which the designers have to track."""
        A, B, C, D = self.matrices
        known, shared = list(self.known_inputs), list(self.shared_inputs)
        noise = [index for index in range(self.ninputs) if index not in known + shared] + shared
        self.participant = Plant(
            Model(A, frozen(B[:, noise]), C, frozen(D[:, noise]), self.L),
            frozen(B[:, known]),
            frozen(D[:, known]),
            self.initial_state,
            self.initial_covariance,
            len(shared),
            unknown_start,
        )
        self.whole_plant = with_shared_scaled(self.participant, math.sqrt(self.count))
        self._tracked = self.participant
        self._hidden_mode = hidden_unstable_mode(self._tracked.model)
        if self._hidden_mode is not None and (self.L.any() or C.any()):
            self._tracked, _ = visible_part(self._tracked)  # A mode that L needs stays.
            self._hidden_mode = hidden_unstable_mode(self._tracked.model)

        self.taps = np.ones((1, len(C)))
        if self.presence == "varying":
            self.taps = frozen(cancelling_taps(self._tracked.model))
        if len(self.taps) > 1:
            # For the designers only, who see the increments as the signals. The core bounds this
            # gain again.
            gains = np.abs(np.fft.rfft(self.taps, 64 * len(self.taps), axis=0)).max(axis=0)
            seen = Adjacency(self.bound, 2, gains[:, None] * self.adjacency.deviation, None, True)
            self.parts = (self.parts[0]._replace(adjacency=seen),)
        self.plant = self._share(self._tracked, self.count)
        self.model, self._divisor = self.plant.model, self.count

    def _share(self, participant: Plant, everyone: int) -> Plant:
        """One participant's share in the total, when a mean is over `everyone`."""
        plant = with_shared_scaled(of_increments(participant, self.taps), math.sqrt(self.count))
        if self.statistic == "sum":
            return plant
        return plant._replace(model=plant.model._replace(L=plant.model.L / everyone))

    def _together(self, queries: tuple[Any, ...]) -> tuple[Any, ...]:
        check_models(queries)
        everyone = sum(query.count for query in queries)
        return tuple(query._among(everyone) for query in queries)

    def _among(self, everyone: int) -> "StateQuery":
        """The same query in a list of `everyone` participants, which only a mean depends on."""
        if self.statistic == "sum" or everyone == self._divisor:
            return self
        twin, plant = object.__new__(type(self)), self._share(self._tracked, everyone)
        twin.__dict__.update(vars(self), plant=plant, model=plant.model, _divisor=everyone)
        return twin

    def sensitivity(self) -> float:
        """An upper bound on the l2 change of the Kalman estimate between adjacent data."""
        self._require_detectable("the query")
        estimator = steady_kalman(self.model).filter
        if len(self.taps) > 1:
            estimator = series(increment_filter(self.taps), estimator)
        if self.owners is None:
            return self._sensitivity_through(estimator)
        return Owners(self.parts, self.noutputs).sensitivity(estimator, None, 2, None)

    def _require_detectable(self, name: str) -> None:
        if (mode := self._hidden_mode) is not None:
            raise DesignError(
                f"the model of {name} is not detectable: its mode at "
                f"z = {mode if mode.imag else mode.real:.6g} is not stable and never shows in the "
                "measurements; measure it, or remove it from the model"
            )

    def _checked_filters(self, queries: Sequence[Any], prefilters: Any, postfilter: Any) -> Filters:
        return checked_filters(queries, prefilters, postfilter, has_models=True)

    def _contribution(self, plan: Plan) -> Contribution:
        if self.owners is None:
            return super()._contribution(plan)
        return Owners(self.parts, self.noutputs, takes_gaps=isinstance(plan.postfilter, str))

    def _source(self, plan: Plan, prefilter: Matrices) -> Source:
        if self.presence == "varying":
            return state_parts.lagged_source(self, prefilter)
        return super()._source(plan, prefilter)

    def _gate(self, plan: Plan) -> Gate:
        if self.presence == "varying":
            state_parts.require_kalman(plan)
            if plan.local:
                return state_parts.devices_gate(plan)
        return super()._gate(plan)

    def _postfilter(self, plan: Plan, gate: Gate) -> Postfilter:
        if self.presence == "varying":
            return state_parts.turnover_postfilter(plan, gate)
        return state_parts.linear_postfilter(plan, gate)

    def _schema(self, name: str, contribution: Contribution) -> Schema:
        schema = super()._schema(name, contribution)
        return schema._replace(size=None) if self.presence == "varying" else schema

    def _fill_misleads(self, fill: Array) -> bool:
        return is_wild(self.participant, fill)

    @property
    def _dropouts(self) -> str:
        if self.owners is not None or self.presence == "varying":
            return ""  # The postfilter is told who was there.
        return "apart" if wandering(self.participant.model).any() else "alike"

    def _fields(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in (*_SAVED, *_ADDED)}
        if self.plant.unknown_start:
            own["initial_state"] = None
        return self._common_fields(self.adjacency) | system_fields(self) | own

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], version: int) -> "StateQuery":
        own = {name: fields[name] for name in _SAVED}
        added = {name: fields.get(name, former) for name, former in _ADDED.items()}
        return cls(system_from(fields), **own, **added, **common_arguments(fields))

    def _identity(self) -> dict[str, Any]:
        """Whether the start is known does not count, as a checkpoint holds the filter's state."""
        exact = dataclasses.replace(self.adjacency, exact=True).deviation
        fields = self._fields() | {
            "exact_readings": np.array_equal(exact, self.adjacency.deviation),
            "initial_state": self.initial_state,
        }
        return {k: v for k, v in fields.items() if k not in _ADDED or v != _ADDED[k]}

    def _subject(self) -> str:
        if self.owners is not None:
            least, most = (pick(np.ravel(self.bound)) for pick in (min, max))
            bounds = f"{least:g}" if least == most else f"the owner's bound, {least:g} to {most:g}"
            who = (
                "the one owner"
                if len(self.owners) == 1
                else f"any one of {len(self.owners)} owners"
            )
            return self._protection("the measured signals", 2, who, bounds)
        subject = "the measured signal"
        if self.private is not None:
            names = ", ".join(self.state_labels[state] for state in self.private)
            subject = f"the state{'s' * (len(self.private) > 1)} {names}"
        return self._protection(subject, 2, "any one participant" * (self.presence == "varying"))

    def _caveats(self) -> list[str]:
        changes = self.adjacency.deviation
        moving = changes.any(axis=1)
        still = ", ".join(np.array(self.signal_labels)[~moving])
        if self.owners is not None:
            return [
                *([f"these outputs are public: {still}"] if still else []),
                "an owner's effect on other sensors, through the plant, is not protected",
            ]
        applying = {
            # Even a combination that only nearly cancels may be amplified.
            "the readings must change exactly as C says": np.count_nonzero(changes, axis=0).max()
            > 1,
            f"the private states do not move {still}, which may be published without noise": still,
            "who is present when is public": self.presence == "varying",
        }
        return [caveat for caveat, applies in applying.items() if applies]

    def __str__(self) -> str:
        return f"{super().__str__()}\n\nL = {self.L}\n\nProtects {self._describe()}"
