"""What an attacker sees of one participant, on each route from readings to an output."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.contributions.base import Sender
from ..core.devices import senders_of
from ..core.evidence import Evidence
from ..core.noise.bits import RandomBits
from ..core.systems import from_inputs
from ..estimation.postfilter import Estimate, Postfilter
from ..mechanism import Mechanism
from .worst_case import Pair, worst_pair

_MOST_READINGS = 2 * 10**7  # In one trial.
_LENGTHS = (32, 128, 512)
_NEARLY = 0.98  # Of the sensitivity: a pair so far apart needs no more steps.
# Where devices or servers are what is deployed, `release` gets trials for so many readings in all,
# and no fewer trials than it takes to show that noise is missing.
_READINGS_FOR_RELEASE, _FEWEST_TRIALS = 10**8, 40

View = Callable[[RandomBits], Array]


class Target(NamedTuple):
    """The `sender` that is easiest to attack, its `number` as a device, and its query's index."""

    sender: Sender
    number: int
    query: int
    pair: Pair


class Route(NamedTuple):
    """A way to an output: what is seen for each of the target's two readings, and how often."""

    name: str
    views: list[View]
    trials: int


def easiest_target(mechanism: Mechanism, steps: int | None) -> Target:
    gate, norm = mechanism._gate, 1 if mechanism.budget.pure else 2
    most = gate.most_steps
    if not (mechanism.local or mechanism.servers):
        most = min(most, _MOST_READINGS // _readings_per_step(mechanism))
    if (steps or 1) > most:
        raise ValueError(
            f"this mechanism can be audited over at most {most} steps; lower steps, or audit "
            "the same filters with a smaller count, on which the noise does not depend"
        )
    for length in [steps] if steps else sorted({min(length, most) for length in _LENGTHS}):
        targets = []
        for number, (index, sender) in enumerate(senders_of(gate)):
            prefilter = from_inputs(gate.sources[index].prefilter, sender.columns)
            pair = worst_pair(sender.contribution, prefilter, length, norm)
            targets.append(Target(sender, number, index, pair))
        best = max(targets, key=lambda target: target.pair.distance)
        if best.pair.distance > _NEARLY * mechanism.sensitivity:
            break
    return best


def routes_to(mechanism: Mechanism, target: Target, trials: int) -> list[Route]:
    """The route that a deployment uses, and then `release` if that is another."""
    cases = [(y, _groups(mechanism, target, which)) for which, y in enumerate(target.pair[:2])]
    if not (mechanism.local or mechanism.servers):
        return [Route("release", [_released(mechanism, target, *each) for each in cases], trials)]
    name, view = ("server", _served) if mechanism.servers else ("device", _sent)
    routes = [Route(name, [view(mechanism, target, *each) for each in cases], trials)]
    per_step = _readings_per_step(mechanism)
    if steps := min(_MOST_READINGS // per_step, target.pair.first.shape[1]):
        cases = [(y[:, :steps], None if g is None else g[:, :steps]) for y, g in cases]
        affordable = max(_READINGS_FOR_RELEASE // (per_step * steps), _FEWEST_TRIALS)
        views = [_released(mechanism, target, *each) for each in cases]
        routes.append(Route("release", views, min(trials, affordable)))
    return routes


def _readings_per_step(mechanism: Mechanism) -> int:
    return sum((each.size or 1) * len(each.signals) for each in mechanism._pipeline.schemas)


def _groups(mechanism: Mechanism, target: Target, which: int) -> Any:
    """The names of the target's group at each step, as (1, time), or None."""
    schema = mechanism._pipeline.schemas[target.query]
    if schema.groups is None:
        return None
    indices = np.full(target.pair.first.shape, target.pair.groups[0])
    indices[:, : schema.window] = target.pair.groups[which]
    return np.array(schema.groups, dtype=object)[indices]


def _sent(mechanism: Mechanism, target: Target, readings: Array, groups: Any) -> View:
    def view(bits: Any) -> Array:
        return mechanism.device(target.number, rng=bits).step(readings[None], group=groups)

    return view


def _served(mechanism: Mechanism, target: Target, readings: Array, groups: Any) -> View:
    """One server is honest. The others' shares and noise are known, so their noise is left out."""
    device = _sent(mechanism, target, readings, groups)

    def view(bits: Any) -> Array:
        own, *others = device(bits)
        honest = mechanism.server(0, rng=bits).step(own[None], ids=[0]).values
        return mechanism._wire.decode([honest, *others])

    return view


def _released(mechanism: Mechanism, target: Target, readings: Array, groups: Any) -> View:
    """The noisy channel of the mechanism's own `release`. All others read zero."""
    pipeline, steps = mechanism._pipeline, readings.shape[1]
    data = [np.zeros((each.size or 1, len(each.signals), steps)) for each in pipeline.schemas]
    data[target.query][0, list(target.sender.signals)] = readings
    if (names := pipeline.schemas[0].groups) is not None:
        groups = np.vstack([groups, np.full((len(data[0]) - 1, steps), names[0], dtype=object)])
    given: Any = data if len(data) > 1 else data[0]
    inputs = np.zeros((len(pipeline.input_labels), steps)) if pipeline.input_labels else None
    # The postfilter only blurs what the attacker sees, and takes time.
    unfiltered = object.__new__(type(mechanism))
    vars(unfiltered).update(
        vars(mechanism), _pipeline=pipeline._replace(postfilter=_Silent(len(pipeline.labels)))
    )

    def view(bits: Any) -> Array:
        return unfiltered.release(given, rng=bits, inputs=inputs, group=groups)._evidence.channel

    return view


class _Silent(Postfilter):
    """Gives zeros for so many `outputs`."""

    def __init__(self, outputs: int) -> None:
        self._outputs = outputs

    def start(self) -> None:
        return None

    def run(self, state: None, evidence: Evidence) -> tuple[Estimate, None]:
        zeros = np.zeros((self._outputs, evidence.steps))
        return Estimate(zeros, zeros), None
