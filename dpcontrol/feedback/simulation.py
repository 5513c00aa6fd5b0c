"""The closed loop with every participant simulated."""

import contextlib
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.noise.bits import RandomBits
from ..data.inputs import participants_inputs
from ..data.responses import Response, response
from ..linear.covariances import covariance_factor
from ..queries import StateQuery
from ..runtime.pipeline import Pipeline
from .law import ControlLaw
from .problem import Problem
from .stream import ControlStream, read_reference, require_disturbances


class _SimulatedKind:
    """The (participants, states) of one query, as deviations from the operating point.

    Their known inputs are (participants, inputs), where one row may stand for all.
    """

    def __init__(self, query: StateQuery, generator: np.random.Generator) -> None:
        self.plant, self._normal = query.participant, generator.standard_normal
        self.states = np.tile(self.plant.mean, (query.count, 1))
        if self.plant.covariance is not None:
            root = covariance_factor(self.plant.covariance)
            self.states += self._normal(self.states.shape) @ root.T

    def measure(self, shared: Array, known: Array) -> Array:
        """Draw this step's noises, of which the last are `shared`, and return the readings."""
        (_, _, C, D, _), _, Du = self.plant[:3]
        count, common = len(self.states), self.plant.shared
        self._noises = self._normal((count, D.shape[1] - common))
        if common:
            self._noises = np.hstack([self._noises, np.tile(shared[:common], (count, 1))])
        return self.states @ C.T + self._noises @ D.T + known[:, : Du.shape[1]] @ Du.T

    def move(self, known: Array) -> None:
        (A, B, *_), Bu = self.plant[:2]
        self.states = self.states @ A.T + self._noises @ B.T + known[:, : Bu.shape[1]] @ Bu.T

    def spread_cost(self, weight: Array) -> float:
        if len(self.states) == 1 or not weight.any():
            return 0.0
        spread = self.states - self.states.mean(axis=0)
        return float(np.vdot(spread @ weight, spread))


def simulated(
    pipeline: Pipeline,
    law: ControlLaw,
    steps: int,
    reference: Any,
    inputs: Any,
    generator: np.random.Generator,
) -> Response:
    """See `PrivateController.simulate`."""
    problem, origin = law.problem, law.problem.origin
    references = np.tile(origin.outputs[:, None], steps)
    if reference is not None:
        references[:] = read_reference(law, reference, steps)
    disturbances = _disturbances(problem, inputs, steps)
    stream = ControlStream(pipeline, RandomBits(generator), "refuse", live=False)
    controls, totals, spread_costs = _run(stream, problem, references, disturbances, generator)
    demand = np.vstack([*(own.mean(axis=0) for own in disturbances), references])
    costs = spread_costs + _costs(law, totals, controls, demand)

    rows, labels = [controls], list(problem.control_labels)
    if reference is not None or inputs is not None or problem.weights.weighs_outputs:
        rows.append(problem.L @ totals + origin.outputs[:, None])
        taken = {*labels, "cost"}
        labels += [f"output {name}" if name in taken else name for name in problem.output_labels]
    time = pipeline.times(0, steps)
    return response(time, np.vstack([*rows, costs]), [*labels, "cost"], pipeline.title)


def _disturbances(problem: Problem, inputs: Any, steps: int) -> list[Array]:
    """(participants, disturbances, time) for each query, where one row may stand for all."""
    require_disturbances(problem, inputs)
    try:
        each = participants_inputs(inputs, problem.disturbance_labels, steps)
    except ValueError as error:
        each = []
        with contextlib.suppress(ValueError):  # One step's values stand for all steps.
            each = participants_inputs(inputs, problem.disturbance_labels, 1)
        if not each:
            raise error from None
    each = [np.broadcast_to(own, (*own.shape[:2], steps)) for own in each]
    return each * len(problem.queries) if len(each) == 1 else each


def _run(
    stream: ControlStream,
    problem: Problem,
    references: Array,
    disturbances: list[Array],
    generator: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """The controls, the deviations of the total states, and the cost of the spread, over time."""
    origin, steps = problem.origin, references.shape[1]
    kinds = [_SimulatedKind(query, generator) for query in problem.queries]
    controls, totals = np.empty((len(problem.controls), steps)), np.empty((len(problem.A), steps))
    spread_costs, usual = np.zeros(steps), origin.disturbances[: len(problem.disturbances)]
    known = [np.zeros((len(own), len(controls) + len(usual))) for own in disturbances]
    is_shared = all(own is disturbances[0] for own in disturbances)
    for step in range(steps):
        now = [own[:, :, step] for own in disturbances]
        shared, readings = generator.standard_normal(problem.totals.shared), []
        for kind, inputs, own, at_rest in zip(kinds, known, now, origin.readings, strict=True):
            inputs[:, problem.disturbances] = own - usual
            readings.append(kind.measure(shared, inputs) + at_rest)
        controls[:, step] = stream.step(
            readings if stream._pipeline.listed else readings[0],
            reference=references[:, step],
            inputs=(now[0] if is_shared else now) if len(usual) else None,
        )
        totals[:, step] = np.concatenate([kind.states.sum(axis=0) for kind in kinds])
        for kind, inputs, weight in zip(kinds, known, problem.weights.spreads, strict=True):
            spread_costs[step] += kind.spread_cost(weight)
            inputs[:, problem.controls] = controls[:, step] - origin.controls
            kind.move(inputs)
    return controls, totals, spread_costs


def _costs(law: ControlLaw, totals: Array, controls: Array, demand: Array) -> Array:
    """Each step's cost, where `demand` has the disturbances and below them the reference.

    A state is judged by what was asked of it one step earlier.
    """
    problem, regulator, origin = law.problem, law.regulator, law.problem.origin
    demand = demand - np.concatenate([origin.disturbances, origin.outputs])[:, None]
    earlier, controls = (
        np.hstack([demand[:, :1], demand[:, :-1]]),
        controls - origin.controls[:, None],
    )
    terms = (
        (problem.weights.totals, totals - regulator.steady_state @ earlier),
        (problem.weights.tracking, problem.L @ totals - earlier[len(origin.disturbances) :]),
        (problem.weights.control, controls - regulator.steady_control @ demand),
    )
    return np.sum([np.sum(weight @ error * error, axis=0) for weight, error in terms], axis=0)
