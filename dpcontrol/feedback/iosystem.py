"""The controller as a block for python-control's simulator.

The simulator evaluates a step many times. So the step's number is a state of the block, and the
noise and the filter's covariance are functions of that number.
"""

import functools
from typing import Any

import control as ct
import numpy as np

from ..core.checks import Array
from ..core.clipping import clipped
from ..core.evidence import Evidence
from ..core.gate import Gate
from ..runtime.iosystem import named_block
from .law import ControlLaw, LoopState, known_signals

_REMEMBERED = ("reference", "integral", "push", "wanted", "control")


class _Packing:
    """The law's state as a vector that starts at zero: the step, the prediction and the memory.

    The rest of the state is the same whatever the readings, so it is taken from a run on zeros.
    """

    def __init__(self, law: ControlLaw) -> None:
        self._law, self._run = law, [law.start()]
        self._initial = law.observer.kalman.initial
        self._ends = np.cumsum(list(map(len, self._parts(1, self._without_data(1)))))
        self.size = int(self._ends[-1])

    def _without_data(self, step: int) -> LoopState:
        law, run = self._law, self._run
        channel = np.zeros((len(law.observer.levels), 1))
        inputs = known_signals(law.problem, np.zeros((len(law.problem.disturbances), 1)))
        while len(run) <= step and (len(run) < 2 or not _has_settled(run[-1])):
            run.append(law.run(run[-1], Evidence(channel, inputs, len(run) - 1))[1])
        return run[min(step, len(run) - 1)]

    def _parts(self, step: int, state: LoopState) -> list[Array]:
        remembered = [getattr(state.memory, name) for name in _REMEMBERED]
        return [np.array([step]), state.filter.mean - self._initial, *remembered]

    def packed(self, step: int, state: LoopState) -> Array:
        return np.concatenate(self._parts(step, state))

    def unpacked(self, vector: Array) -> tuple[int, LoopState]:
        (count,), mean, *remembered = np.split(vector, self._ends[:-1])
        prediction, memory = self._without_data(step := max(round(count), 0))
        if step:
            fields: dict[str, Any] = dict(zip(_REMEMBERED, remembered, strict=True))
            memory = memory._replace(**fields)
        prediction = self._law.observer.with_mean(prediction, mean + self._initial)
        return step, LoopState(prediction, memory)


def _has_settled(state: LoopState) -> bool:
    return state.filter.beliefs is None and not state.memory.starting


def controller_block(
    law: ControlLaw, gate: Gate, dt: Any, seed: int, has_reference: bool, names: dict[str, Any]
) -> ct.NonlinearIOSystem:
    """See `PrivateController.iosystem`."""
    problem, observer, packing = law.problem, law.observer, _Packing(law)
    contributions = [source.contribution for source in gate.sources]
    sizes = [each.size * each.signals for each in contributions]
    references = [f"reference[{at}]" for at in range(len(problem.L) * has_reference)]
    ends, first = np.cumsum([*sizes, len(references)]), len(problem.origin.disturbances)

    @functools.lru_cache(maxsize=4)
    def evaluate(states: bytes, signals: bytes) -> tuple[Array, Array]:
        step, state = packing.unpacked(np.frombuffer(states))
        *readings, reference, disturbances = np.split(np.frombuffer(signals), ends)
        totals = [
            clipped(values.reshape(each.size, -1).T, each.rows.clip).sum(axis=1)
            for values, each in zip(readings, contributions, strict=True)
        ]
        noise = np.random.default_rng([seed, step]).normal(size=len(observer.levels))
        channel = observer.mixing @ np.concatenate(totals) + observer.levels * noise
        known = known_signals(problem, disturbances[:, None])
        known[first : first + len(reference), 0] = reference
        estimate, after = law.run(state, Evidence(channel[:, None], known, step))
        return packing.packed(step + 1, after), estimate.values[:, 0]

    def following_and_control(x: Array, u: Array) -> tuple[Array, Array]:
        following, control = evaluate(*(np.asarray(each, float).tobytes() for each in (x, u)))
        return following.copy(), control.copy()

    inputs = [f"y[{at}]" for at in range(sum(sizes))] + [*references, *problem.disturbance_labels]
    return named_block(
        following_and_control, packing.size, dt, inputs, problem.control_labels, names
    )
