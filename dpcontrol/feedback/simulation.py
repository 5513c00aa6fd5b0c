"""The closed loop with every participant simulated."""

from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.noise.bits import RandomBits
from ..data.responses import Response, response
from ..linear.covariances import covariance_factor
from ..queries import StateQuery
from ..runtime.pipeline import Pipeline
from .law import ControlLaw
from .stream import ControlStream, read_reference, read_signal, require_disturbances


class Participants:
    """The (participants, states) of one query, as deviations from the operating point."""

    def __init__(self, query: StateQuery, generator: np.random.Generator) -> None:
        self.plant, self._normal = query.participant, generator.standard_normal
        self.states = np.tile(self.plant.mean, (query.count, 1))
        if self.plant.covariance is not None:
            root = covariance_factor(self.plant.covariance)
            self.states += self._normal(self.states.shape) @ root.T

    def noises(self, shared: Array) -> Array:
        """One step's (participants, noise inputs), of which the last are the same for all."""
        count, common = len(self.states), self.plant.shared
        own = self._normal((count, self.plant.model.B.shape[1] - common))
        return np.hstack([own, np.tile(shared[:common], (count, 1))]) if common else own

    def readings(self, noises: Array, known: Array) -> Array:
        (_, _, C, D, _), _, Du = self.plant[:3]
        return self.states @ C.T + noises @ D.T + Du @ known[: Du.shape[1]]

    def move(self, noises: Array, known: Array) -> None:
        (A, B, *_), Bu = self.plant[:2]
        self.states = self.states @ A.T + noises @ B.T + Bu @ known[: Bu.shape[1]]

    def spread_cost(self, weight: Array) -> float:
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
    require_disturbances(problem, inputs)
    disturbances = np.empty((len(problem.disturbances), steps))
    if inputs is not None:
        disturbances[:] = read_signal("inputs", inputs, problem.disturbance_labels, steps)
    references = np.tile(origin.outputs[:, None], steps)
    if reference is not None:
        references[:] = read_reference(law, reference, steps)

    stream = ControlStream(pipeline, RandomBits(generator), "refuse", live=False)
    groups = [Participants(query, generator) for query in problem.queries]
    controls, totals = np.empty((len(problem.controls), steps)), np.empty((len(problem.A), steps))
    known, spread_costs = np.zeros(len(controls) + len(disturbances)), np.zeros(steps)
    for step in range(steps):
        known[problem.disturbances] = disturbances[:, step] - origin.disturbances
        shared = generator.standard_normal(max(group.plant.shared for group in groups))
        now = [(group, group.noises(shared)) for group in groups]
        readings = [
            group.readings(noises, known) + at_rest
            for (group, noises), at_rest in zip(now, origin.readings, strict=True)
        ]
        controls[:, step] = stream.step(
            readings if pipeline.listed else readings[0],
            reference=None if reference is None else references[:, step],
            inputs=None if inputs is None else disturbances[:, step],
        )
        known[problem.controls] = controls[:, step] - origin.controls
        totals[:, step] = np.concatenate([group.states.sum(axis=0) for group in groups])
        for (group, noises), weight in zip(now, problem.weights.spreads, strict=True):
            spread_costs[step] += group.spread_cost(weight) if weight.any() else 0
            group.move(noises, known)

    costs = spread_costs + _costs(law, totals, controls, disturbances, references)
    rows, labels = [controls], list(problem.control_labels)
    if reference is not None or inputs is not None or problem.weights.weighs_outputs:
        rows.append(problem.L @ totals + origin.outputs[:, None])
        labels += [
            f"z[{at}]" if name in (*labels, "cost") else name
            for at, name in enumerate(problem.output_labels)
        ]
    time = pipeline.times(0, steps)
    return response(time, np.vstack([*rows, costs]), [*labels, "cost"], pipeline.title)


def _costs(
    law: ControlLaw, totals: Array, controls: Array, disturbances: Array, references: Array
) -> Array:
    """Each step's cost. A state is judged by what was asked of it one step earlier."""
    problem, regulator, origin = law.problem, law.regulator, law.problem.origin
    at_rest = np.concatenate([origin.disturbances, origin.outputs])
    demand = np.vstack([disturbances, references]) - at_rest[:, None]
    earlier = np.hstack([demand[:, :1], demand[:, :-1]])
    terms = (
        (problem.weights.totals, totals - regulator.steady_state @ earlier),
        (problem.weights.tracking, problem.L @ totals - earlier[len(disturbances) :]),
        (
            problem.weights.control,
            controls - origin.controls[:, None] - regulator.steady_control @ demand,
        ),
    )
    return np.sum([np.sum(weight @ error * error, axis=0) for weight, error in terms], axis=0)
