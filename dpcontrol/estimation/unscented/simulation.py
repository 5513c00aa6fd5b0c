"""Drawing one run of a nonlinear model."""

import math

import numpy as np

from ...core.checks import Array
from .continuous import Flow
from .model import NonlinearModel
from .sigma_points import ModelFailure

_PARTS = 4  # Of a step in continuous time. Each has noise of its own.


def drawn_run(
    model: NonlinearModel, inputs: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """The (signals, time) output and the (outputs, time) values of L, for these known inputs."""
    normal, states, steps = generator.standard_normal, model.states, inputs.shape[1]
    signals, wanted = np.empty((model.signals, steps)), np.empty((model.outputs, steps))
    state, exact = model.start + normal(states) @ model.start_factor, np.zeros((states, states))
    placing = np.vstack([model.placing[:states], math.sqrt(_PARTS) * model.placing[states:]])
    flow = Flow(model.updfcn, placing, part := model.period / _PARTS)
    for step, known in enumerate(model.placed(inputs)):
        time, noises = step * model.period, normal((_PARTS, model.noises))
        point = np.concatenate([state, noises.sum(axis=0) / math.sqrt(_PARTS)])[None]
        try:
            with np.errstate(all="ignore"):
                signals[:, step] = model.output.at(time, known, point)[0]
                wanted[:, step] = model.published(state, exact)[0]
                if isinstance(model.update, Flow):
                    for index, noise in enumerate(noises):
                        state = flow.drawn(time + index * part, known, state, noise, generator)
                else:
                    state = model.update.at(time, known, point)[0]
        except ModelFailure as failure:
            raise ValueError(f"at step {step} of the simulation, {failure}") from failure.__cause__
    return signals + model.sensor_factor.T @ normal((len(model.sensor_factor), steps)), wanted
