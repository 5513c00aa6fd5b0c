"""A designed controller, and the ways to run it."""

import warnings
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from ..core.checks import flag, frozen, whole
from ..core.errors import NotPrivateWarning
from ..core.noise.bits import RandomBits, Seed, generator_from
from ..data.reader import Inputs
from ..data.responses import Response
from ..linear.frozen import FrozenStateSpace, Immutable
from ..mechanism import Mechanism
from ..queries.lists import public_labels
from ..runtime import files
from ..runtime.identity import Identity
from ..runtime.parties import aggregator_pipeline
from ..runtime.pipeline import Pipeline, channel_labels
from ..runtime.servers import Server
from ..runtime.stream import Stream
from .closed_loop import spread_cost
from .iosystem import controller_block
from .law import ControlLaw
from .problem import Problem, estimating
from .simulation import simulated
from .stream import CombiningControlStream, ControlStream, Signal


class PrivateController(Immutable):
    """The result of `private_lqg`: an LQR that acts on a private estimate of the total states.

    Attributes
    ----------
    cost : float
        The predicted steady-state mean of ``x' Q x + u' R u``, plus the `tracking` term. With a
        constant reference and disturbances, x and u count from the steady state that they give.
        Limits, clipping and gaps are not counted. Nor is the running sum that `integral` weighs,
        whose true value wanders with the noise.
    gain : ndarray
        The LQR gain. It acts on the sum of the states of each query's participants, stacked in the
        order of the queries.
    integral_gain : ndarray
        The gain on the running sum of ``z - reference``.
    mechanism : Mechanism
        What makes the noisy channel. It estimates a multiple of the control, scaled so that without
        `integral` its `mse` is the cost of not knowing the states.
    controller : StateSpace
        The steady-state system from the mechanism's noisy channel, and then any public outputs, to
        the control, both as deviations from their steady values. It adds no noise itself, so it is
        for analysis; run real readings through `stream`.
    """

    def __init__(self, problem: Problem, mechanism: Mechanism) -> None:
        with np.errstate(all="ignore"):
            self._law = ControlLaw(problem, mechanism)
            regulator, loop = self._law.regulator, self._law.loop
            self.cost = loop.cost() + spread_cost(problem)
        self.mechanism, self.gain = mechanism, frozen(regulator.gain)
        self.integral_gain = frozen(regulator.integral_gain @ regulator.summed)
        inputs = channel_labels(range(mechanism._gate.width)) + public_labels(problem.queries)
        self.controller: ct.StateSpace = FrozenStateSpace(
            loop.controller, mechanism.dt, inputs=inputs, outputs=problem.control_labels
        )
        self._seal(problem, mechanism)

    def stream(
        self,
        *,
        rng: Seed = None,
        missing: Any = "refuse",
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> ControlStream:
        """Run live: ``step(readings)`` returns the control to apply at that same step.

        Each stream spends the budget again. The arguments are as for `Mechanism.stream`.
        """
        return ControlStream(
            self._pipeline, RandomBits.from_argument(rng), missing, resume, journal
        )

    def device(
        self,
        query: int = 0,
        *,
        rng: Seed = None,
        missing: Any = "refuse",
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> Stream:
        """What one participant runs on their own readings; see `Mechanism.device`."""
        self._require_parties()
        return self.mechanism.device(
            query, rng=rng, missing=missing, resume=resume, journal=journal
        )

    def server(
        self,
        k: int,
        *,
        rng: Seed = None,
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> Server:
        """Server `k`, which sums its shares and adds its own noise; see `Mechanism.server`."""
        if not self.mechanism.servers:
            raise ValueError("this controller has no servers; use private_lqg(..., servers=2)")
        return self.mechanism.server(k, rng=rng, resume=resume, journal=journal)

    def aggregator(
        self,
        *,
        missing: Any = "refuse",
        resume: files.FilePath | None = None,
        journal: files.FilePath | None = None,
    ) -> ControlStream:
        """What computes the control from the devices' steps, or from the servers' results.

        **It adds no noise**, so never give it raw readings. The arguments are as for `stream`.
        """
        self._require_parties()
        if self.mechanism.servers:
            return CombiningControlStream(self._pipeline, self.mechanism._wire, resume, journal)
        pipeline = aggregator_pipeline(self._pipeline, self.mechanism._gate)
        return ControlStream(pipeline, RandomBits(), missing, resume, journal)

    def simulate(
        self,
        steps: int,
        *,
        reference: Signal | None = None,
        inputs: Inputs | None = None,
        rng: Seed = None,
    ) -> Response:
        """Simulate every participant in closed loop with a `stream`.

        Parameters
        ----------
        steps : int
        reference, inputs : float or array_like, optional
            What `ControlStream.step` is given: constant, or with a last axis for time.
        rng : int or numpy.random.Generator, optional
            Makes the simulation repeatable. No privacy rests on it.

        Returns
        -------
        TimeResponseData
            Its outputs are the controls, and last each step's "cost". With `reference`, `inputs`,
            `tracking` or `integral`, the true value of the query's outputs lies between them.
        """
        steps, generator = whole("steps", steps), generator_from(rng)
        return simulated(self._pipeline, self._law, steps, reference, inputs, generator)

    def iosystem(
        self,
        *,
        rng: Seed = None,
        name: str | None = None,
        inputs: Any = None,
        outputs: Any = None,
        reference: bool | None = None,
    ) -> ct.NonlinearIOSystem:
        """The controller as a noisy block for `control.interconnect`, **for simulation only**.

        Start its states at zero. Like `Mechanism.iosystem`, it bypasses the certified arithmetic
        and the secure generator, so it raises `NotPrivateWarning`.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            Makes the noise repeatable between blocks.
        name : str, optional
        inputs, outputs : list of str, optional
            Signal names. The inputs are the readings ``y[i]``, ordered by query, participant and
            signal, then ``reference[j]``, then the measured disturbances. Those and the controls
            have their names in the model.
        reference : bool, optional
            Whether the block has inputs for the reference. By default it has them if the design has
            `tracking` or `integral`.

        Returns
        -------
        NonlinearIOSystem
        """
        by_default = self._law.problem.weights.weighs_outputs
        has_reference = by_default if reference is None else flag("reference", reference)
        seed, mechanism = int(generator_from(rng).integers(2**63)), self.mechanism
        message = "this block is for simulation and is not private; control with stream"
        warnings.warn(message, NotPrivateWarning, stacklevel=2)
        names = {"name": name, "inputs": inputs, "outputs": outputs}
        return controller_block(
            self._law, mechanism._gate, mechanism.dt, seed, has_reference, names
        )

    def save(self, path: files.FilePath) -> None:
        """Write the design as versioned JSON, atomically. It holds no data. See `load`."""
        content = self.mechanism._saved_fields() | {"controller": self._law.problem.fields()}
        files.write(path, "mechanism", content)

    def __repr__(self) -> str:
        return (
            f"Private LQG: predicted cost {self.cost:.4g}, using this mechanism, whose error is "
            f"that of the weighted control\n{self.mechanism!r}"
        )

    @cached_property
    def _pipeline(self) -> Pipeline:
        """The mechanism's own, with the control law in place of its postfilter."""
        problem = self._law.problem
        return self.mechanism._pipeline._replace(
            postfilter=self._law,
            labels=problem.control_labels,
            title="private LQG",
            identity=_ControllerIdentity(self._law, self.mechanism),
            input_labels=problem.disturbance_labels,
            direct_inputs=(),
            part="controller",
        )

    def _require_parties(self) -> None:
        if not (self.mechanism.local or self.mechanism.servers):
            raise ValueError(
                "this controller adds its noise centrally, so it has no devices and no aggregator; "
                "use private_lqg(..., trusted=False)"
            )


class _ControllerIdentity(Identity):
    """The mechanism, and what the controller was asked for."""

    def __init__(self, law: ControlLaw, mechanism: Mechanism) -> None:
        super().__init__(mechanism._plan, {"controller": law.problem.fields()})
        self._law = law

    def former_digests(self) -> set[str]:
        """Release 2 had only plain regulators, and named each after the estimate of its control."""
        problem, gain = self._law.problem, self._law.regulator.gain
        is_new = problem.weights.weighs_outputs or problem.disturbances
        if is_new or np.isfinite(problem.limits).any():
            return set()
        queries = tuple(estimating(problem.queries, -gain, problem.control_labels))
        return Identity(self._plan._replace(queries=queries)).former_digests()
