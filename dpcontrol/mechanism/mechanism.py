"""A certified noisy channel and the postfilter that follows it."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from types import MappingProxyType
from typing import Any, cast

import control as ct
from numpy.typing import ArrayLike

from ..core.budget import Budget, checked_budget
from ..core.certificate import MOST_STEPS, checked_horizon
from ..core.checks import flag, real, whole
from ..core.devices import DevicesGate, senders_of
from ..core.errors import NotPrivateWarning
from ..core.noise.bits import RandomBits, Seed, generator_from
from ..core.shares import SharedGate, checked_servers
from ..core.sparse import dense
from ..core.systems import MOST_TAPS
from ..core.tree.shape import checked_tree
from ..data.dry_run import DryRun
from ..data.reader import Data, Inputs
from ..data.responses import Response
from ..estimation.fixed import FixedPostfilter
from ..estimation.kalman import KalmanPostfilter
from ..estimation.known_inputs import innermost
from ..linear.frozen import FrozenStateSpace, Immutable
from ..progress import Progress
from ..queries import Queries, as_queries
from ..queries.base import Plan
from ..queries.durations import Duration
from ..queries.lists import direct_input_labels, known_input_labels, presence_varies, public_labels
from ..runtime import files
from ..runtime.aggregator import CombiningStream
from ..runtime.identity import Identity
from ..runtime.iosystem import simulation_block
from ..runtime.parties import aggregator_pipeline, device_pipeline
from ..runtime.pipeline import Pipeline, channel_labels
from ..runtime.rehearsal import rehearse
from ..runtime.servers import Server
from ..runtime.stream import Stream
from ..runtime.wire import SharingStream, Wire, sharing_pipeline
from . import offline
from .curve import PrivacyCurve
from .description import describe
from .storage import design_fields
from .totals import totalled


class Mechanism(Immutable, PrivacyCurve):
    """A private filter: ``postfilter(sum_i prefilter_i(y_i) + sigma * white noise)``.

    The noise is Gaussian, or Laplace if the budget's delta is 0.

    The designers return one; build it yourself to bring your own filters. Either way it bounds
    the prefilters' gains itself and sets `sigma` from them, so a poor filter costs accuracy but
    never privacy. It is immutable.

    Parameters
    ----------
    queries : query or list of queries
        One for each kind of participant.
    budget : Budget
        The guarantee for each release.
    prefilters : LTI system or matrix, or a list with one for each query
        From one participant's signals to the noisy channel.
    postfilter : LTI system, matrix, "kalman" or "predictor", optional
        From the channel to the release; the identity by default. For state queries with static
        prefilters, the strings ask for the Kalman filter or its one-step predictor. A `SeriesQuery`
        learns its own.
    local : bool
        Each participant adds noise to their own prefilter's output, so that the aggregator need
        not be trusted. See `device` and `aggregator`.
    horizon : int, optional
        Certify for this many steps only, and refuse to run longer.
    servers : int, optional
        So many servers each add the full noise to a sum of shares, and no one sees a raw signal.
        The prefilters must be matrices. See `device`, `server` and `aggregator`.
    tree : list of int, optional
        For a running total with a pure budget: add the noise to the sums of nested blocks of these
        lengths, such as ``(1, 10, 100)``. It needs a `horizon`; `zero_forcing` finds the best.
    name, lower_bound, details
        What a designer reports; see the attributes.

    Attributes
    ----------
    sensitivity : float
        A proved bound on the change of the channel between adjacent data, rounding included: in
        the l2 norm, or in l1 if the budget's delta is 0.
    sigma : float
        The noise's standard deviation; with `local` or `servers`, that of each one's noise.
    mu : float
        The release is mu-Gaussian differentially private.
    mse : float
        The predicted steady-state error, summed over the outputs. For state queries it is
        against the true sum of ``L x``. For filter queries it is against this mechanism without
        noise, and at the worst step if there is a horizon. For a `SeriesQuery` it is that of the
        noise alone. Clipping and gaps are not counted.
    lower_bound : float or None
        No mechanism of this designer's form has a lower `mse`.
    details : mapping
        Further figures from the designer.
    reading_limit : float
        Readings up to this size are accepted. The rounding of larger ones may not be covered.
    queries, budget, local, horizon, servers, tree, name, dt
        As given.

    Examples
    --------
    Sum 50 signals, add noise, and average over 4 steps:

    >>> average = ct.tf(np.ones(4) / 4, [1, 0, 0, 0], dt=True)
    >>> query = dpc.FilterQuery(average, bound=1, count=50)
    >>> mechanism = dpc.Mechanism(query, dpc.Budget(1, 1e-5), prefilters=1, postfilter=average)
    >>> round(mechanism.sigma, 3), round(mechanism.rmse, 3)
    (3.731, 1.865)
    >>> mechanism.release(np.ones((50, 100))).outputs.shape
    (100,)
    """

    _predecessor: Callable[[], "Mechanism"] | None = None

    def __init__(
        self,
        queries: Queries,
        budget: Budget,
        prefilters: Any,
        postfilter: Any = None,
        *,
        local: bool = False,
        horizon: int | None = None,
        servers: int | None = None,
        tree: Sequence[int] | None = None,
        name: str = "custom filters",
        lower_bound: float | None = None,
        details: Mapping[str, float | str] | None = None,
    ) -> None:
        self.queries, self.budget = as_queries(queries), checked_budget(budget)
        self.local, self.name = flag("local", local), str(name)
        self.horizon = checked_horizon(horizon)
        self.servers = None if servers is None else checked_servers(servers)
        if self.local and self.servers:
            raise ValueError("the noise is added by devices or by servers; give local or servers")
        self.tree = None if tree is None else checked_tree(tree, self.horizon)
        if self.tree and (self.local or self.servers or self.queries[0]._family != "filter"):
            raise ValueError("tree is for a FilterQuery's running total, with a trusted aggregator")
        self.lower_bound = None if lower_bound is None else real("lower_bound", lower_bound)
        self.details = MappingProxyType({str(k): _detail(v) for k, v in (details or {}).items()})
        self._devices: dict[int, Pipeline] = {}
        self._listed = isinstance(queries, list | tuple)
        first = self.queries[0]
        before, after, self.dt = first._checked_filters(self.queries, prefilters, postfilter)
        self._plan = Plan(
            self.queries,
            self._listed,
            self.budget,
            before,
            after,
            self.dt,
            self.local,
            self.horizon,
            self.servers,
            self.tree,
        )
        with Progress("certifying"):
            self._gate = gate = first._gate(self._plan)
            self._postfilter = first._postfilter(self._plan, gate)
        self.sensitivity, self.sigma, self.mu = gate.sensitivity, gate.sigma, gate.mu
        self.reading_limit = min(intake.limit for intake in gate.intakes)
        self.mse = self._postfilter.mse
        self._seal(
            self.queries if self._listed else self.queries[0],
            self.budget,
            before,
            after,
            local=self.local,
            horizon=self.horizon,
            servers=self.servers,
            tree=self.tree,
            **self._report,
        )

    @property
    def _report(self) -> dict[str, Any]:
        return {"name": self.name, "lower_bound": self.lower_bound, "details": dict(self.details)}

    def _noting(self, **details: float | str) -> "Mechanism":
        """The same mechanism with further `details`, without certifying it again."""
        twin, more = object.__new__(type(self)), {**self.details, **details}
        arguments, options = self._arguments or ((), {})
        vars(twin).update(
            vars(self),
            details=MappingProxyType(more),
            _arguments=(arguments, options | {"details": more}),
        )
        return twin

    def _succeeding(self, predecessor: Callable[[], "Mechanism"]) -> "Mechanism":
        """The same mechanism, for a call that gave the `predecessor` in an earlier release. A
        stream that was begun with that design goes on with it."""
        twin = self._noting()
        vars(twin)["_predecessor"] = predecessor
        return twin

    @property
    def rmse(self) -> float:
        """The square root of `mse`."""
        return math.sqrt(self.mse)

    @cached_property
    def prefilters(self) -> tuple[ct.StateSpace, ...]:
        """One system for each query, from one participant's signals to the noisy channel."""
        if self._gate.width > MOST_TAPS:
            raise ValueError(
                f"prefilters are dense systems, for at most {MOST_TAPS:,} rows of the channel; "
                "this mechanism only scales each group's sum"
            )
        return tuple(
            FrozenStateSpace(
                prefilter._replace(D=dense(prefilter.D)),
                self.dt,
                inputs=list(query._sent_labels),
                outputs=channel_labels(range(self._gate.width)),
            )
            for prefilter, query in zip(self._plan.prefilters, self.queries, strict=True)
        )

    @cached_property
    def postfilter(self) -> ct.StateSpace:
        """The steady-state system from the noisy channel to the release.

        Any public outputs are its last inputs. The response to a public initial state and to known
        inputs is added to its output.
        """
        system, public = self._postfilter.steady_system, public_labels(self.queries)
        inputs = channel_labels(range(system.D.shape[1] - len(public))) + public
        return FrozenStateSpace(
            system, self.dt, inputs=inputs, outputs=list(self.queries[0].labels)
        )

    @cached_property
    def settling_time(self) -> float:
        """The time to settle within 2%, in the units of `dt`; ``inf`` past ten million steps.

        For state queries, this is how long a wrong initial value of ``L x`` biases the estimate;
        with an unknown start, how long a sudden jump does once the filter has settled. For filter
        queries, it is the settling time of the step response.
        """
        return self._postfilter.settling_steps() * float(self.dt)

    def release(
        self,
        data: Data,
        *,
        rng: Seed = None,
        inputs: Inputs | None = None,
        missing: Any = "refuse",
        id: Hashable = None,
        time: Hashable = None,
        value: Hashable | Sequence[Hashable] = None,
        timepts: ArrayLike | None = None,
        group: Any = None,
    ) -> Response:
        """Publish the private signal. Each call spends the budget again.

        Parameters
        ----------
        data : array_like, table or response; a list of these for a list of queries
            An array (in memory, masked, memory-mapped or Dask) is (participants, signals, time),
            or (participants, time) for one signal. A wide table has a time index and one
            column for each participant. Responses give their outputs.
        rng : int or numpy.random.Generator, optional
            Makes the noise repeatable, and so not private; this raises `NotPrivateWarning`.
            By default the noise is cryptographically secure.
        inputs : array_like, optional
            The known public inputs, as (inputs, time), or as (participants, inputs, time) if they
            differ. A list of queries may have a list of these. **They are not protected.**
        missing : "refuse", "skip", float or one float for each signal
            A public value to use for each missing reading. **Where the gaps are is then treated
            as public**: adjacent data have the same gaps. "skip" has a model's filter leave out
            a signal that everyone lacks at a step. With `owners`, any value makes a gap a dropout,
            which the filter allows for. Where presence varies or is hidden, a gap means absent,
            and this is not needed.
        id, time, value : column names, optional
            The columns of a long table; `value` is a list for several signals.
        timepts : array_like, optional
            The public steps to publish. A table's rows may then come at any time, and each
            participant's rows from one step's start to the next are averaged, or added under
            ``combine="sum"``. A `SeriesQuery` with ``count=None`` needs this for a table.
            For a `StateQuery` **the rows' time stamps are public**, and its filter may use them.
        group : column name, list or mapping, optional
            For a `SeriesQuery` with groups: the column that names them, or each participant's.

        Returns
        -------
        TimeResponseData
            The time stamps, the released outputs and their standard errors ``std``. It holds only
            public values and values that have passed through the noise.
        """
        stream = Stream(self._pipeline, RandomBits.from_argument(rng), missing, live=False)
        return stream.release(
            data, inputs=inputs, id=id, time=time, value=value, timepts=timepts, group=group
        )

    def check(
        self,
        data: Data,
        *,
        rng: Seed = None,
        inputs: Inputs | None = None,
        missing: Any = "refuse",
        id: Hashable = None,
        time: Hashable = None,
        value: Hashable | Sequence[Hashable] = None,
        timepts: ArrayLike | None = None,
        group: Any = None,
    ) -> DryRun | list[DryRun]:
        """Count the rows that `release` would use, drop and clip. This publishes nothing.

        The arguments are those of `release`, though `rng` has no effect. **The result is not
        private**, and no budget pays for it: it is for the eyes of an operator who may see the raw
        data. It quotes no reading.

        Returns
        -------
        DryRun
            Print it. For several queries, a list with one for each.
        """
        columns = {"id": id, "time": time, "value": value, "timepts": timepts, "group": group}
        return rehearse(self._pipeline, data, inputs, missing, **columns)

    def stream(
        self,
        *,
        rng: Seed = None,
        missing: Any = "refuse",
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> Stream:
        """Start one release that takes its readings a step or a block at a time.

        `rng` and `missing` are as for `release`.

        Parameters
        ----------
        resume : str or path-like, optional
            A `Stream.checkpoint` to continue from, or to start a new journal from.
        journal : str or path-like, optional
            One SQLite file that keeps the state and all published values, and is made if it is not
            there. A value is returned only once it is committed, so a job may be killed, repeated
            or run twice at once. **It holds private data without noise**, so only its owner may
            read it.
        """
        arguments = RandomBits.from_argument(rng), missing, resume, journal
        try:
            return Stream(self._pipeline, *arguments)
        except ValueError:
            if self._predecessor and not (resume is None and journal is None):
                with contextlib.suppress(ValueError):
                    return Stream(self._predecessor()._pipeline, *arguments)
            raise

    def device(
        self,
        query: int = 0,
        *,
        rng: Seed = None,
        missing: Any = "refuse",
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> Stream:
        """What one participant runs on their own readings, if no aggregator is trusted.

        Its steps are private already, for the `aggregator`. With servers they are ``uint64``
        shares, (servers, entries) or (servers, entries, time), whose row k is for `server` k alone.
        `query` is the index of the participant's query, or of the owner, and the other arguments
        are as for `stream`. If presence varies or is hidden, give NaN while absent.
        """
        self._require_parties()
        index = whole("query", query, least=0)
        if index >= (kinds := len(senders_of(self._gate))):
            raise ValueError(f"query must be an index below {kinds}, got {index}")
        if index not in self._devices:
            self._devices[index] = (
                sharing_pipeline(self._pipeline, self._wire, index)
                if self.servers
                else device_pipeline(self._pipeline, self._gate, index)
            )
        stream = SharingStream if self.servers else Stream
        return stream(self._devices[index], RandomBits.from_argument(rng), missing, resume, journal)

    def server(
        self,
        k: int,
        *,
        rng: Seed = None,
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> Server:
        """Server `k`, which sums its shares of each step and adds its own noise.

        `rng` is as for `release`, and `resume` and `journal` are as for `stream`.
        """
        if not self.servers:
            raise ValueError(
                f"{self.name} has no servers; use dpc.design(..., trusted=False, servers=2)"
            )
        return Server(self._wire, k, RandomBits.from_argument(rng), resume, journal)

    def aggregator(
        self,
        *,
        missing: Any = "refuse",
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> Stream:
        """What filters the steps of the participants' devices, or a list of the servers' results.

        **It adds no noise**, so never give it raw readings. The arguments are as for `stream`.
        """
        self._require_parties()
        if self.servers:
            return CombiningStream(self._pipeline, self._wire, resume, journal)
        return Stream(
            aggregator_pipeline(self._pipeline, self._gate), RandomBits(), missing, resume, journal
        )

    def smooth(self, released: Data, *, inputs: Inputs | None = None) -> Response:
        """Improve a finished release by also using its later samples. This spends no budget.

        Parameters
        ----------
        released : TimeResponseData or array_like
            A release of this mechanism, or any block of a stream's. A block is smoothed with all
            that came before it. For a whole release of state queries with fixed presence, no gaps
            and no `adapt`, its (outputs, time) values alone will do.
        inputs : array_like, optional
            With those values alone: the known public inputs that the release was given.

        Returns
        -------
        TimeResponseData
            With ``std``.
        """
        return offline.smoothed(self._pipeline, released, inputs)

    def forecast(
        self, released: ct.TimeResponseData, steps: int, *, inputs: Inputs | None = None
    ) -> Response:
        """Predict the steps after a release. This spends no budget.

        Parameters
        ----------
        released : TimeResponseData
            What `release` returned. For a stream's block, all that came before it is used too.
        steps : int
        inputs : array_like, optional
            The known public inputs at the steps to come, as (inputs, steps).

        Returns
        -------
        TimeResponseData
            With ``std``. If presence varies, it is for the participants who were present last.
        """
        return offline.forecast(self._pipeline, released, steps, inputs)

    def total(self, released: ct.TimeResponseData, period: int | Duration) -> Response:
        """Sum a release of a `SeriesQuery` over periods. This spends no budget.

        The errors of neighbouring steps are correlated, so ``released.std`` cannot be combined by
        hand. Each total depends on the past alone.

        Parameters
        ----------
        released : TimeResponseData
            What `release` or a stream's ``history`` returned.
        period : int, str or timedelta
            A number of steps, or a duration such as ``"1D"``. With dates, periods follow the local
            calendar: ``"1W"`` begins on Monday, and ``"M"``, ``"Q"`` and ``"Y"`` are months,
            quarters and years.

        Returns
        -------
        TimeResponseData
            With ``std``, at the time of each period's first step. The first and the last period
            hold only the steps that were released.
        """
        return totalled(self._pipeline, released, period)

    def identify(self, released: ct.TimeResponseData) -> ct.StateSpace:
        """The model that a `SeriesQuery` learned during a release. This spends no budget.

        Parameters
        ----------
        released : TimeResponseData
            What `release` returned.

        Returns
        -------
        StateSpace
            From unit white noise to the published signals, without the privacy noise.
        """
        return offline.identified(self._pipeline, released)

    def iosystem(
        self, *, rng: Seed = None, name: str | None = None, inputs: Any = None, outputs: Any = None
    ) -> ct.NonlinearIOSystem:
        """The mechanism as a noisy block for `control.interconnect`, **for simulation only**.

        Each step has one draw of noise, however often the simulator evaluates it, and every
        simulation of one block sees the same noise. Start its states at zero. It bypasses the
        certified arithmetic and the secure generator, so it raises `NotPrivateWarning`.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            Makes the noise repeatable between blocks.
        name : str, optional
        inputs, outputs : list of str, optional
            Signal names. The inputs are the readings ``y[i]``, ordered by query, participant and
            signal, and then any known inputs ``u[j]``.

        Returns
        -------
        NonlinearIOSystem
        """
        if not isinstance(innermost(self._postfilter), FixedPostfilter | KalmanPostfilter):
            raise TypeError(
                "only a mechanism with fixed presence and a linear postfilter that does not adapt "
                "has a block; call stream().step in your own loop instead"
            )
        if any(query._holds_code for query in self.queries):
            raise TypeError(
                "a NonlinearQuery has no block; connect copies of its system to the block of a "
                "FilterQuery that sums their outputs"
            )
        seed = int(generator_from(rng).integers(2**63))
        message = "this block is for simulation and is not private; publish with release or stream"
        warnings.warn(message, NotPrivateWarning, stacklevel=2)
        labels = {"name": name, "inputs": inputs, "outputs": outputs}
        return simulation_block(self._pipeline, self._gate, seed, labels)

    def save(self, path: files.FilePath) -> None:
        """Write the design as versioned JSON, atomically. It holds no data. See `load`."""
        files.write(path, "mechanism", self._saved_fields())

    def _saved_fields(self) -> dict[str, Any]:
        return design_fields(self._plan) | self._report | {"sigma": self.sigma}

    def _windows_in(self, window: Any) -> Fraction:
        (hidden, wanted), most = self.queries[0]._window_and(window), self.horizon or MOST_STEPS
        # The noise of a pure budget is set for no more steps than the horizon.
        hidden = min(hidden, most) if self.budget.pure else hidden
        return max(Fraction(min(wanted, most), hidden), Fraction(1))

    def _over_longer_spans(self) -> dict[str, float]:
        spans = self.queries[0]._longer_spans().items()
        return {words: self.epsilon_at(self.budget.delta, window=span) for words, span in spans}

    def __repr__(self) -> str:
        return describe(
            self.name,
            self._plan,
            self.sigma,
            self._postfilter,
            self.lower_bound,
            self.details,
            self._over_longer_spans(),
        )

    @cached_property
    def _pipeline(self) -> Pipeline:
        """From raw readings, through the gate, to the release."""
        queries, gate = self.queries, self._gate
        names = [f"data[{index}]" for index in range(len(queries))] if self._listed else ["data"]
        contributions = [source.contribution for source in gate.sources]
        return Pipeline(
            queries,
            [
                query._schema(*own)
                for query, *own in zip(queries, names, contributions, strict=True)
            ],
            self._listed,
            gate,
            self._postfilter,
            self.dt,
            queries[0].labels,
            self.name,
            Identity(self._plan),
            known_input_labels(queries),
            direct_input_labels(queries),
            presence_varies(queries),
            (gate.aggregation if isinstance(gate, DevicesGate) else gate).width
            + len(public_labels(queries)),
        )

    @cached_property
    def _wire(self) -> Wire:
        is_open = any(schema.size is None for schema in self._pipeline.schemas)
        return Wire(cast(SharedGate, self._gate), self._pipeline.identity, is_open)

    def _require_parties(self) -> None:
        if not (self.local or self.servers):
            raise ValueError(
                f"{self.name} adds its noise centrally, so it has no halves; "
                "use dpc.input_perturbation, or dpc.design(..., trusted=False)"
            )


def _detail(value: Any) -> float | str:
    """A value that JSON can hold."""
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else str(value)
