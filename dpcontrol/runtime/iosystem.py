"""A mechanism as a block for python-control's simulator.

The simulator evaluates a step many times. So the step's number is a state of the block, and its
noise is a function of that number.
"""

import functools
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np

from ..core.certificate import require_within_horizon
from ..core.checks import Array
from ..core.clipping import clipped
from ..core.gate import Gate
from ..core.systems import Matrices
from ..estimation.known_inputs import without_adapters
from ..linear.algebra import summed
from .pipeline import Pipeline


def simulation_block(
    pipeline: Pipeline,
    gate: Gate,
    seed: int,
    labels: dict[str, Any],
) -> ct.NonlinearIOSystem:
    """The states are the step, the prefilters' and the postfilter's less its initial value."""
    before = summed([source.prefilter for source in gate.sources])
    post, _ = without_adapters(pipeline.postfilter, np.zeros((len(pipeline.input_labels), 1)))
    initial = post.initial
    sizes = [own.size * own.signals for _, own in gate.sources]
    upcoming = post.systems()
    seen: list[Matrices] = []

    @functools.lru_cache(maxsize=4)
    def noise(step: int) -> Array:
        return gate.noise_levels * np.random.default_rng([seed, step]).normal(size=gate.width)

    def evaluate(x: Array, u: Array) -> tuple[Array, Array]:
        step = max(round(x[0]), 0)
        require_within_horizon(step + 1, gate.most_steps)
        while len(seen) <= step and (not seen or seen[-1] is not post.system):
            seen.append(next(upcoming))
        after = seen[min(step, len(seen) - 1)]

        *readings, known = np.split(u, np.cumsum(sizes))
        known = without_adapters(pipeline.postfilter, known[:, None])[1][:, 0]
        parts, public = [], []
        for values, (_, own), query in zip(readings, gate.sources, pipeline.queries, strict=True):
            public.append(
                values[[query.signal_labels.index(each) for each in query._public_labels]]
            )
            parts.append(clipped(values.reshape(own.size, -1).T, own.rows.clip).sum(axis=1))
        totals = np.concatenate(parts)
        inner, outer = x[1 : 1 + len(before.A)], x[1 + len(before.A) :] + initial
        noisy = np.concatenate([before.C @ inner + before.D @ totals + noise(step), *public, known])
        following = (
            [step + 1],
            before.A @ inner + before.B @ totals,
            after.A @ outer + after.B @ noisy - initial,
        )
        return np.concatenate(following), after.C @ outer + after.D @ noisy

    inputs = [f"y[{index}]" for index in range(sum(sizes))]
    inputs += [f"u[{index}]" for index in range(len(pipeline.input_labels))]
    states = 1 + len(before.A) + len(initial)
    return named_block(evaluate, states, pipeline.dt, inputs, list(pipeline.labels), labels)


def named_block(
    evaluate: Callable[[Array, Array], tuple[Array, Array]],
    states: int,
    dt: float | bool,
    inputs: list[str],
    outputs: list[str],
    names: dict[str, Any],
) -> ct.NonlinearIOSystem:
    """`evaluate` gives the next state and the output. The user's `names` replace the defaults."""
    given = {key: value for key, value in names.items() if value is not None}
    block = ct.nlsys(
        lambda t, x, u, params: evaluate(x, u)[0],
        lambda t, x, u, params: evaluate(x, u)[1],
        states=states,
        dt=dt,
        **{"inputs": inputs, "outputs": outputs, **given},
    )
    if (block.ninputs, block.noutputs) != (len(inputs), len(outputs)):
        raise ValueError(
            f"inputs must name {len(inputs)} signals and outputs {len(outputs)}, "
            f"got {block.ninputs} and {block.noutputs}"
        )
    return block
