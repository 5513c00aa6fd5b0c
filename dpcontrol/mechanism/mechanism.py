"""A certified noisy channel and the postfilter that follows it."""

import math
import numbers
import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import control as ct
import numpy as np

from ..core.budget import Budget, checked_budget
from ..core.channel import Channel, Source, checked_horizon
from ..core.checks import finite_array, flag, real, whole
from ..core.errors import NotPrivateWarning
from ..core.noise.bits import RandomBits, Seed, generator_from
from ..data.arrays import Kind
from ..data.readings import read_inputs
from ..data.responses import response
from ..estimation import smoothing
from ..estimation.postfilters import with_kalman, with_postfilter
from ..estimation.postprocessing import Postprocessor
from ..estimation.settling import steps_to_follow, steps_to_forget
from ..linear.algebra import series
from ..linear.frozen import FrozenStateSpace, Immutable
from ..linear.models import total_of
from ..queries import NonlinearQuery, Queries, StateQuery, as_queries, known_input_count
from ..queries.lists import known_input_labels
from ..runtime import files
from ..runtime.halves import aggregator_half, device_half
from ..runtime.iosystem import simulation_block
from ..runtime.nonlinear import NonlinearFront
from ..runtime.pipeline import Pipeline, channel_labels
from ..runtime.stream import Stream
from .curve import PrivacyCurve
from .filters import checked_filters
from .storage import design_arguments, design_fields, guarantee_fields


class Mechanism(Immutable, PrivacyCurve):
    """A private filter: ``postfilter(sum_i prefilter_i(y_i) + sigma * white Gaussian noise)``.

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
        prefilters, the strings ask for the Kalman filter or its one-step predictor.
    local : bool
        Each participant adds noise to their own prefilter's output, so that the aggregator need
        not be trusted. See `device` and `aggregator`.
    horizon : int, optional
        Certify for this many steps only, and refuse to run longer.
    name, lower_bound, details
        What a designer reports; see the attributes.

    Attributes
    ----------
    sensitivity : float
        A proved bound on the l2 change of the channel between adjacent data, rounding included.
    sigma : float
        The noise's standard deviation; with `local`, that of each participant's noise.
    mu : float
        The release is mu-Gaussian differentially private.
    mse : float
        The predicted steady-state error, summed over the outputs. For state queries it is
        against the true sum of ``L x``. For filter queries it is against this mechanism without
        noise, and at the last step if there is a horizon. Clipping and gaps are not counted.
    lower_bound : float or None
        No mechanism of this designer's form has a lower `mse`.
    details : mapping
        Further figures from the designer.
    reading_limit : float
        Larger readings are refused, because their rounding is not covered.
    queries, budget, local, horizon, name, dt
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

    def __init__(
        self,
        queries: Queries,
        budget: Budget,
        prefilters: Any,
        postfilter: Any = None,
        *,
        local: bool = False,
        horizon: int | None = None,
        name: str = "custom filters",
        lower_bound: float | None = None,
        details: Mapping[str, float | str] | None = None,
    ) -> None:
        self.queries, self.budget = as_queries(queries), checked_budget(budget)
        self.local, self.name = flag("local", local), str(name)
        self.horizon = checked_horizon(horizon)
        self.lower_bound = None if lower_bound is None else real("lower_bound", lower_bound)
        self.details = MappingProxyType({str(k): _detail(v) for k, v in (details or {}).items()})
        self._devices: dict[int, Pipeline] = {}
        self._listed = isinstance(queries, list | tuple)
        before, after, self.dt = checked_filters(self.queries, prefilters, postfilter)

        sources = [
            Source(prefilter, query.adjacency, query.count)
            for prefilter, query in zip(before, self.queries, strict=True)
        ]
        self._channel = channel = Channel(sources, self.budget, self.horizon, local=self.local)
        self.sensitivity, self.sigma, self.mu = channel.sensitivity, channel.sigma, channel.mu
        self.reading_limit = min(intake.limit for intake in channel.intakes)

        models = [query for query in self.queries if isinstance(query, StateQuery)]
        known = known_input_count(self.queries)
        plants = [total_of(query.plant, query.count, known) for query in models]
        if isinstance(after, str):
            self._estimation = with_kalman(
                plants, before, channel.noise_levels, after == "predictor"
            )
        else:
            self._estimation = with_postfilter(plants, before, after, channel.noise_levels)
        self.mse = self._estimation.mse(self.horizon)

        self._filters = (self.queries if self._listed else self.queries[0]), budget, before, after
        self._options: dict[str, Any] = {
            "local": self.local,
            "horizon": self.horizon,
            "name": self.name,
            "lower_bound": self.lower_bound,
            "details": dict(self.details),
        }
        self._seal(*self._filters, **self._options)

    @property
    def rmse(self) -> float:
        """The square root of `mse`."""
        return math.sqrt(self.mse)

    @cached_property
    def prefilters(self) -> tuple[ct.StateSpace, ...]:
        """One system for each query, from one participant's signals to the noisy channel."""
        return tuple(
            FrozenStateSpace(
                source.prefilter,
                self.dt,
                inputs=list(
                    query.labels if isinstance(query, NonlinearQuery) else query.signal_labels
                ),
                outputs=channel_labels(range(self._channel.width)),
            )
            for source, query in zip(self._channel.sources, self.queries, strict=True)
        )

    @cached_property
    def postfilter(self) -> ct.StateSpace:
        """The steady-state system from the noisy channel to the release.

        The response to a public initial state and to known inputs is added to its output.
        """
        labels = {
            "inputs": channel_labels(range(self._channel.width)),
            "outputs": list(self.queries[0].labels),
        }
        return FrozenStateSpace(self._estimation.postfilter, self.dt, **labels)

    @cached_property
    def settling_time(self) -> float:
        """The time to settle within 2%, in the units of `dt`; ``inf`` past ten million steps.

        For state queries, this is how long a wrong initial value of ``L x`` biases the estimate.
        For filter queries, it is the settling time of the step response.
        """
        if groups := self._estimation.groups:
            return max(map(steps_to_forget, groups)) * float(self.dt)
        after = self._estimation.postfilter
        whole_filters = (series(source.prefilter, after) for source in self._channel.sources)
        return max(map(steps_to_follow, whole_filters)) * float(self.dt)

    def release(
        self,
        data: Any,
        *,
        rng: Seed = None,
        inputs: Any = None,
        missing: Any = "refuse",
        id: Hashable = None,
        time: Hashable = None,
        value: Any = None,
    ) -> ct.TimeResponseData:
        """Publish the private signal. Each call spends the budget again.

        Parameters
        ----------
        data : array_like, table or response; a list of these for a list of queries
            An array (in memory, masked, memory-mapped or Dask) is (participants, signals, time),
            or (participants, time) for one signal. A wide pandas table has a time index and one
            column for each participant. Responses give their outputs.
        rng : int or numpy.random.Generator, optional
            Makes the noise repeatable, and so not private; this raises `NotPrivateWarning`.
            By default the noise is cryptographically secure.
        inputs : array_like, optional
            The known public inputs, as (inputs, time).
        missing : "refuse", float or one float for each signal
            A public value to use for each missing reading. **Where the gaps are is then treated
            as public**: adjacent data have the same gaps.
        id, time, value : column names, optional
            The columns of a long pandas table; `value` is a list for several signals.

        Returns
        -------
        TimeResponseData
            The time stamps and the released outputs, and nothing else.
        """
        stream = Stream(self._pipeline, RandomBits.from_argument(rng), missing)
        return stream.release(data, inputs=inputs, id=id, time=time, value=value)

    def stream(
        self, *, rng: Seed = None, missing: Any = "refuse", resume: files.FilePath | None = None
    ) -> Stream:
        """Start one release that takes its readings a step or a block at a time.

        `rng` and `missing` are as for `release`. `resume` is the path of a `Stream.checkpoint`
        to continue from.
        """
        return Stream(self._pipeline, RandomBits.from_argument(rng), missing, resume)

    def device(
        self,
        query: int = 0,
        *,
        rng: Seed = None,
        missing: Any = "refuse",
        resume: files.FilePath | None = None,
    ) -> Stream:
        """The half of input perturbation that one participant runs, on their own readings.

        What it returns is already private; send it to the `aggregator`. `query` is the index of
        the participant's query, and the other arguments are as for `stream`.
        """
        self._require_local()
        index = whole("query", query, least=0)
        if index >= len(self.queries):
            raise ValueError(f"query must be an index below {len(self.queries)}, got {index}")
        if index not in self._devices:
            self._devices[index] = device_half(self._pipeline, self._channel, self.budget, index)
        pipeline = self._devices[index]
        return Stream(pipeline, RandomBits.from_argument(rng), missing, resume)

    def aggregator(
        self, *, missing: Any = "refuse", resume: files.FilePath | None = None
    ) -> Stream:
        """The half of input perturbation that filters what the participants' devices send.

        **It adds no noise**, so give it only the outputs of `device`, never raw readings.
        """
        self._require_local()
        return Stream(aggregator_half(self._pipeline, self._channel), RandomBits(), missing, resume)

    def smooth(self, released: Any, *, inputs: Any = None) -> ct.TimeResponseData:
        """Improve a finished release of state queries by also using its later samples.

        This reads only what was published, so it spends no budget.

        Parameters
        ----------
        released : TimeResponseData or array_like
            A whole release of this mechanism from its first step; an array is (outputs, time).
        inputs : array_like, optional
            The known public inputs that the release was given.

        Returns
        -------
        TimeResponseData
        """
        if not self._estimation.groups or not math.isfinite(self.mse):
            raise ValueError("smoothing needs a StateQuery's model, and a mechanism that tracks it")
        is_response = isinstance(released, ct.TimeResponseData)
        values = np.atleast_2d(finite_array("released", released.y if is_response else released))
        pipeline, steps = self._pipeline, values.shape[-1]
        if values.shape != (len(pipeline.labels), steps):
            raise ValueError(
                f"released has shape {values.shape}, but must be (outputs, time) with "
                f"{len(pipeline.labels)} outputs"
            )
        known = read_inputs(inputs, pipeline.known_inputs, steps)
        smoothed = smoothing.smooth(self._estimation, values, known)
        time = released.t if is_response else pipeline.times(0, steps)
        return response(time, smoothed, pipeline.labels, f"{self.name}, smoothed")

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
        if self._pipeline.fronts:
            raise TypeError(
                "a NonlinearQuery has no block; connect copies of its system to the block of a "
                "FilterQuery that sums their outputs"
            )
        seed = int(generator_from(rng).integers(2**63))
        message = "this block is for simulation and is not private; publish with release or stream"
        warnings.warn(message, NotPrivateWarning, stacklevel=2)
        labels = {"name": name, "inputs": inputs, "outputs": outputs}
        return simulation_block(self._pipeline, self._channel, seed, labels)

    def save(self, path: files.FilePath) -> None:
        """Write the design as versioned JSON, atomically. It holds no data. See `load`."""
        if self._pipeline.fronts:
            raise TypeError("a NonlinearQuery holds Python code, which a saved design cannot")
        content = design_fields(self._filters, self._options)
        files.write(path, "mechanism", content | {"sigma": self.sigma})

    def __repr__(self) -> str:
        protected = [query._describe() for query in self.queries]
        if len(protected) > 4:
            declared = [text for text in protected[3:] if "not verified" in text]
            protected[3:] = [*declared[:1], f"and so on, for {len(protected)} kinds in all"]
        lines = {
            "protects": "\n               ".join(protected),
            "guarantee": f"epsilon = {self.budget.epsilon:.4g}, delta = {self.budget.delta:.4g} "
            "for each release" + (f" of up to {self.horizon} steps" if self.horizon else ""),
            "noise": f"sigma = {self.sigma:.4g}, added by "
            + ("each participant" if self.local else "a trusted aggregator"),
            "error": f"predicted RMSE {self.rmse:.4g}"
            + (f", lower bound {math.sqrt(self.lower_bound):.4g}" if self.lower_bound else ""),
            "details": ", ".join(
                f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}"
                for key, value in self.details.items()
            ),
        }
        body = "".join(f"\n  {key + ':':<13}{text}" for key, text in lines.items() if text)
        return f"Mechanism: {self.name}{body}"

    @cached_property
    def _pipeline(self) -> Pipeline:
        estimation = self._estimation
        return Pipeline(
            kinds=[
                Kind(f"data[{index}]" if self._listed else "data", query.count, query.signal_labels)
                for index, query in enumerate(self.queries)
            ],
            listed=self._listed,
            fronts={
                index: NonlinearFront(query.sys, query.initial_state, query.reading_adjacency.clip)
                for index, query in enumerate(self.queries)
                if isinstance(query, NonlinearQuery)
            },
            channel=self._channel,
            post=Postprocessor(estimation.complete, estimation.start, estimation.transients),
            dt=self.dt,
            labels=self.queries[0].labels,
            title=self.name,
            digest=lambda: self._digest,
            input_labels=known_input_labels(self.queries),
        )

    @cached_property
    def _digest(self) -> str:
        return files.digest(guarantee_fields(design_fields(self._filters, self._options)))

    def _require_local(self) -> None:
        if not self.local:
            raise ValueError(
                f"{self.name} adds its noise centrally, so it has no halves; "
                "use dpc.input_perturbation, or dpc.design(..., trusted=False)"
            )


def load(path: files.FilePath) -> Mechanism:
    """Open a design written by `Mechanism.save`, and certify it again.

    The noise is set afresh from the stored filters and budget, never from a stored sigma. The
    checksum catches accidents, not forgery: print the result to see what it protects.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Mechanism

    Raises
    ------
    ValueError
        If the file is truncated, edited, or of a newer format.
    """
    fields = files.read(path, "mechanism")
    with files.understanding(path):
        arguments, options = design_arguments(fields)
        return Mechanism(*arguments, **options)


def _detail(value: Any) -> float | str:
    """A value that JSON can hold."""
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else str(value)
