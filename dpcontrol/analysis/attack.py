"""What an attacker sees of one participant: the noisy channel, before any postfilter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array
from ..core.noise.bits import RandomBits
from ..estimation.passing import PassOn
from ..mechanism import Mechanism
from ..queries import SeriesQuery
from ..runtime.halves import senders
from ..runtime.stream import Stream
from .worst_case import Pair, worst_pair

_MOST_READINGS = 2 * 10**7  # In one trial.
_LENGTHS = (32, 128, 512)
_NEARLY = 0.98  # Of the sensitivity: a pair so far apart needs no more steps.

View = Callable[[RandomBits], Array]


class Target(NamedTuple):
    """The `sender` that is easiest to attack, as `Mechanism.device` counts them, and its query."""

    sender: int
    query: int
    pair: Pair


def easiest_target(mechanism: Mechanism, steps: int | None) -> Target:
    channel, norm = mechanism._channel, 1 if mechanism.budget.pure else 2
    most = channel.most_steps
    if not (mechanism.local or mechanism.servers):
        per_step = sum((kind.size or 1) * len(kind.signals) for kind in mechanism._pipeline.kinds)
        most = min(most, _MOST_READINGS // per_step)
    if (steps or 1) > most:
        raise ValueError(
            f"this mechanism can be audited over at most {most} steps; lower steps, or audit "
            "the same filters with a smaller count, on which the noise does not depend"
        )
    for length in [steps] if steps else sorted({min(length, most) for length in _LENGTHS}):
        targets = [
            Target(
                sender,
                at,
                worst_pair(mechanism.queries[at], channel.sources[at], part, length, norm),
            )
            for sender, (at, part) in enumerate(senders(channel))
        ]
        best = max(targets, key=lambda target: target.pair.distance)
        if best.pair.distance > _NEARLY * mechanism.sensitivity:
            break
    return best


def view_of(mechanism: Mechanism, target: Target, which: int) -> View:
    """Runs on one of the target's two readings. The attacker knows those of all others."""
    query, readings = mechanism.queries[target.query], target.pair[:2][which]
    groups = None
    if isinstance(query, SeriesQuery) and query.groups is not None:
        indices = np.full(readings.shape, target.pair.groups[0])
        indices[:, : query.window] = target.pair.groups[which]
        groups = np.array(query.groups, dtype=object)[indices]
    if not (mechanism.local or mechanism.servers):
        return _central(mechanism, target, readings, groups)

    def sent(bits: RandomBits) -> Any:
        return mechanism.device(target.sender, rng=bits).step(readings[None], group=groups)  # type: ignore[arg-type]

    def with_one_honest_server(bits: RandomBits) -> Array:
        """The others' shares and noise are known, so their noise is left out."""
        own, *others = sent(bits)
        honest = mechanism.server(0, rng=bits).step(own[None], ids=[0]).values  # type: ignore[arg-type]
        return mechanism._wire.decode([honest, *others])

    return with_one_honest_server if mechanism.servers else sent


def _central(mechanism: Mechanism, target: Target, readings: Array, groups: Any) -> View:
    whole, steps = mechanism._pipeline, readings.shape[1]
    pipeline = whole._replace(post=PassOn(np.ones(1)), input_labels=())
    data = [np.zeros((kind.size or 1, len(kind.signals), steps)) for kind in whole.kinds]
    _, part = senders(mechanism._channel)[target.sender]
    data[target.query][0, slice(None) if part is None else list(part.signals)] = readings
    if (names := whole.kinds[0].groups) is not None:
        groups = np.vstack([groups, np.full((len(data[0]) - 1, steps), names[0], dtype=object)])
    given: Any = data if len(data) > 1 else data[0]
    return lambda bits: Stream(pipeline, bits, "refuse").step(given, group=groups)
