"""An estimate of the participants' summed states, from a model."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..core.adjacency import Adjacency, InputAdjacency
from ..core.certificate import Source
from ..core.checks import Array, flag, frozen, whole
from ..core.contributions.base import Contribution
from ..core.contributions.owners import Owners
from ..core.contributions.plant import PlantResponses
from ..core.errors import DesignError
from ..core.gate import Gate
from ..core.systems import Matrices, System, float_matrices
from ..data.arrays import Schema
from ..estimation.postfilter import Postfilter
from ..linear.algebra import series
from ..linear.conversion import as_state_space
from ..linear.covariances import checked_covariance, checked_QN_RN
from ..linear.fills import is_wild, wandering
from ..linear.frozen import FrozenStateSpace, labels_of, system_from
from ..linear.increments import increment_filter
from ..linear.kalman import steady_kalman
from ..linear.models import with_shared_scaled
from ..linear.timing import drift_is_unknown, drifting, lags_without_bound
from . import state_fields, state_parts, state_protection
from .arguments import (
    Names,
    check_models,
    check_one_plant,
    check_one_secret,
    checked_inputs,
    checked_L,
    checked_owners,
    one_of,
)
from .base import MAX_COUNT, Clip, Plan, Query, checked_labels, checked_state
from .operating_point import checked_offsets
from .proposals import Filters, checked_filters
from .state_models import TrackedModel, participant_of


class StateQuery(Query, FrozenStateSpace):
    """Publish an estimate of ``z = sum_i L x_i``, where each participant follows `sys`::

        x+ = A x + B w,    y = C x + D w + v,    w and v white noise of covariances QN and RN

    Two data sets are adjacent if they differ in one participant's readings, `private` states or
    `private_inputs`, by at most `bound` in the l2 norm over all time. The query is an immutable
    `control.StateSpace`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The public, discrete-time model; see `discretize`. Process and measurement noise may be
        correlated. The manual says which states a transfer function gets.
    L : array_like or list of str
        One row for each published signal and one column for each state, or the names of states.
    bound : float
        The largest change that stays hidden. With `owners`, one number or one for each owner.
    private : list of str or int, optional
        The protected states, which change while the other states and the noise stay the same. By
        default the measured signal itself is protected, whether or not the model is right.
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
        Inputs of `sys` that are not noise but public signals.
    labels : list of str, optional
        Names of the published signals.
    exact_readings : bool
        With `private`: let a design rely on readings that change exactly as ``C`` says, which is
        the paper's adjacency. By default nothing is assumed to cancel between signals. With
        `private_inputs`, fixed presence and no `clip`: let a design invert the plant.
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
    QN, RN : array_like, optional
        As in `control.dlqe`: the covariance of the inputs that are not known, and that of further
        noise on the outputs. Each is a matrix, its diagonal, or one variance. By default QN is 1
        and RN is 0.
    operating_point : OperatingPoint, optional
        The public equilibrium about which `sys` was linearised. Readings, `clip`, `initial_state`,
        known inputs and releases are then in absolute units.
    private_inputs : list of str or int, optional
        Protect these inputs of `sys`, such as a thermostat setting, with all that they do to the
        readings. **The guarantee then rests on the model.** The filter takes them for noise.
    adapt : bool
        Learn the size of the process noise from the noisy channel, at no cost in privacy. The
        model's may then be wrong by a factor of up to about 50, either way.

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
        L: ArrayLike | Sequence[str],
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
        QN: ArrayLike | None = None,
        RN: ArrayLike | None = None,
        operating_point: ct.OperatingPoint | None = None,
        private_inputs: Names | None = None,
        adapt: bool = False,
    ) -> None:
        converted = as_state_space(sys)
        self._set_up(float_matrices(converted), converted.dt, **labels_of(converted))
        self.L, names = checked_L(L, self.state_labels)
        self.signal_labels = tuple(self.output_labels)
        self.labels = checked_labels(names if labels is None else labels, len(self.L))
        self.exact_readings = flag("exact_readings", exact_readings)
        self.presence = one_of("presence", presence, "fixed", "varying")
        self.statistic = one_of("statistic", statistic, "sum", "mean")
        self.max_count = whole("max_count", max_count)
        known, shared = checked_inputs(known_inputs, shared_inputs, self.input_labels)
        self.known_inputs, self.shared_inputs = tuple(known), tuple(shared)
        self.QN, self.RN = checked_QN_RN(QN, RN, self.ninputs - len(known), self.noutputs)
        self._offsets = checked_offsets(operating_point, converted, known)
        self.owners = None if owners is None else checked_owners(owners, self.signal_labels)
        self._set_up_protection(bound, private, private_inputs, count, clip)
        self._set_up_models(initial_state, initial_covariance)
        self.adapt = flag("adapt", adapt)
        if self.adapt and not self.participant.model.B.any():
            raise ValueError(
                "adapt=True learns the size of the process noise, but no noise moves the states of "
                "sys; give it an input that does, of any plausible size"
            )

        self._input_labels = tuple(self.input_labels[index] for index in known)
        self._direct_inputs = tuple(self.input_labels[i] for i in known if self.D[:, i].any())
        self._public_labels = tuple(self.signal_labels[output] for output in self.public)
        self._gaps_are_absences = self.presence == "varying"
        common = {"bound": self.bound, "count": self.count, "clip": self.clip}
        system = FrozenStateSpace(self.matrices, self.dt, **labels_of(self))
        self._seal(system, self.L, **common, **state_fields.keywords_of(self))
        # A copy, or a design from a file, comes with such a frozen system and has warned before.
        if self._protected.warning and type(sys) is not FrozenStateSpace:
            warnings.warn(self._protected.warning, stacklevel=2)

    @property
    def operating_point(self) -> ct.OperatingPoint | None:
        """The states, the known inputs and the outputs there, or None."""
        return self._offsets and ct.OperatingPoint(*self._offsets)

    def _set_up_protection(
        self, bound: Any, private: Any, private_inputs: Any, count: Any, clip: Any
    ) -> None:
        check_one_secret(private=private, private_inputs=private_inputs, owners=self.owners)
        self.private: tuple[int, ...] | None = None
        self.private_inputs: tuple[int, ...] | None = None
        if self.owners is not None:
            check_one_plant(count, self.presence)
            protection = state_protection.of_owners(self, self.owners, bound, clip)
        elif private is not None:
            self.private = states = state_protection.checked_private(private, self)
            protection = state_protection.of_states(self, states, bound, clip, self.exact_readings)
        elif private_inputs is not None:
            self.private_inputs = inputs = state_protection.checked_private_inputs(
                private_inputs, self.input_labels, self.known_inputs, self.shared_inputs
            )
            exact = self.exact_readings and self.presence == "fixed" and clip is None
            protection = state_protection.of_inputs(self, inputs, bound, clip, exact)
        else:
            protection = state_protection.of_readings(self, bound, clip, self.exact_readings)
        self._protect(protection.adjacency, count)
        if self.presence == "varying" and self.count > self.max_count:
            raise ValueError(f"count={self.count} is above max_count={self.max_count}; raise that")
        self._protected, self.parts = protection, protection.parts
        if np.ndim(bound):
            self.bound = tuple(own.bound for _, own in self.parts)  # type: ignore[assignment]
        owned = {signal for part in self.parts for signal in part.signals}
        self.public = tuple(sorted(set(range(self.noutputs)) - owned))

    def _set_up_models(self, initial_state: Any, initial_covariance: Any) -> None:
        """`participant` is one as given. `whole_plant` is the share of one in the total, and
        `plant` is the part of that which the designers have to track. All three are driven by
        unit white noise, and describe the deviations from any operating point."""
        centre = 0 if self._offsets is None else self._offsets.states
        start = centre if initial_state is None else initial_state
        self.initial_state = checked_state(start, self.nstates)
        self.initial_covariance = checked_covariance(initial_covariance, self.nstates)
        self.participant = participant_of(
            self.matrices, self.L, self.known_inputs, self.shared_inputs, self.QN, self.RN
        )._replace(
            mean=frozen(self.initial_state - centre),
            covariance=self.initial_covariance,
            unknown_start=initial_state is None and initial_covariance is None,
        )
        self.whole_plant = with_shared_scaled(self.participant, math.sqrt(self.count))
        self._tracked = tracked = TrackedModel(
            self.participant, self._offsets, self.count, varies=self.presence == "varying"
        )
        self.taps, self._divisor = tracked.taps, self.count if self.statistic == "mean" else 1
        self.plant = tracked.share(tracked.deviations, self._divisor)
        self.model = self.plant.model
        if len(self.taps) > 1:
            # For the designers only, who see the increments as the signals. The core bounds this
            # gain again.
            gains = np.abs(np.fft.rfft(self.taps, 64 * len(self.taps), axis=0)).max(axis=0)
            seen = Adjacency(self.bound, 2, gains[:, None] * self.adjacency.deviation, None, True)
            self.parts = (self.parts[0]._replace(adjacency=seen),)

    @property
    def _exact_plant(self) -> InputAdjacency | None:
        """The adjacency, if it lets a design rely on the plant's response to private inputs."""
        adjacency = self.adjacency
        relies = isinstance(adjacency, InputAdjacency) and adjacency.relies_on_plant
        return cast(InputAdjacency, adjacency) if relies else None

    def _together(self, queries: tuple[Any, ...]) -> tuple[Any, ...]:
        check_models(queries)
        everyone = sum(query.count for query in queries)
        return tuple(query._among(everyone) for query in queries)

    def _among(self, everyone: int) -> "StateQuery":
        """The same query in a list of `everyone` participants, which only a mean depends on."""
        if self.statistic == "sum" or everyone == self._divisor:
            return self
        twin = object.__new__(type(self))
        plant = self._tracked.share(self._tracked.deviations, everyone)
        twin.__dict__.update(vars(self), plant=plant, model=plant.model, _divisor=everyone)
        return twin

    def sensitivity(self) -> float:
        """An upper bound on the l2 change of the Kalman estimate between adjacent data."""
        self._require_detectable("the query")
        estimator = steady_kalman(self.model).filter
        if len(self.taps) > 1:
            estimator = series(increment_filter(self.taps), estimator)
        if exact := self._exact_plant:
            return PlantResponses(exact, 1).sensitivity(estimator, None, 2, None)
        if self.owners is None:
            return self._sensitivity_through(estimator)
        return Owners(self.parts, self.noutputs).sensitivity(estimator, None, 2, None)

    def _require_detectable(self, name: str) -> None:
        if (mode := self._tracked.hidden_mode) is not None:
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
        return Owners(
            self.parts, self.noutputs, isinstance(plan.postfilter, str), skips_signals=True
        )

    def _source(self, plan: Plan, prefilter: Matrices) -> Source:
        if self.presence == "varying":
            return state_parts.lagged_source(self, prefilter)
        # A matrix is certified for a change in any direction if it can be, which allows for gaps.
        if (exact := self._exact_plant) and (len(prefilter.A) or exact.gain == math.inf):
            return Source(prefilter, PlantResponses(exact, self.count))
        if self.owners is None:
            return self._skippable(plan, prefilter)
        return super()._source(plan, prefilter)

    def _gate(self, plan: Plan) -> Gate:
        state_parts.require_kalman(plan)
        if self.presence == "varying" and plan.local:
            return state_parts.devices_gate(plan)
        return super()._gate(plan)

    def _postfilter(self, plan: Plan, gate: Gate) -> Postfilter:
        return state_parts.postfilter_of(plan, gate)

    def _schema(self, name: str, contribution: Contribution) -> Schema:
        schema = super()._schema(name, contribution)
        schema = schema._replace(timed=bool(drifting(self._tracked.deviations).any()))
        # Where presence varies, a gap means absent under any `missing`.
        varying = schema._replace(size=None, skips_signals=True)
        return varying if self.presence == "varying" else schema

    def _timing_matters(self, is_told: bool) -> tuple[Any, Any]:
        plant = self._tracked.deviations
        if is_told:
            return drift_is_unknown(plant), False
        return drifting(plant), lags_without_bound(plant)

    def _fill_misleads(self, fill: Array) -> bool:
        return is_wild(self.participant, fill - (self._offsets.outputs if self._offsets else 0))

    @property
    def _dropouts(self) -> str:
        if self.owners is not None or self.presence == "varying":
            return ""  # The postfilter is told who was there.
        return "apart" if wandering(self.participant.model).any() else "alike"

    def _fields(self) -> dict[str, Any]:
        return state_fields.fields_of(self)

    @classmethod
    def _from_fields(cls, fields: dict[str, Any], version: int) -> "StateQuery":
        return cls(system_from(fields), fields["L"], **state_fields.keywords_from(fields))

    def _identity(self) -> dict[str, Any]:
        return state_fields.identity_of(self)

    def _subject(self) -> str:
        who, bounds = "any one participant" * (self.presence == "varying"), ""
        if self.owners is not None:
            least, most = (pick(np.ravel(self.bound)) for pick in (min, max))
            bounds = f"{least:g}" if least == most else f"the owner's bound, {least:g} to {most:g}"
            who = f"any one of {len(self.owners)} owners" if self.owners[1:] else "the one owner"
        return self._protection(self._protected.subject, 2, who, bounds)

    def _caveats(self) -> list[str]:
        presence = ["who is present when is public"] * (self.presence == "varying")
        return [*self._protected.caveats, *presence]

    def __str__(self) -> str:
        return f"{super().__str__()}\n\nL = {self.L}\n\nProtects {self._describe()}"
