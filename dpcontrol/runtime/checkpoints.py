"""A stream's state as the JSON values of a checkpoint or a journal."""

from typing import Any

import numpy as np

from ..core.checks import whole
from ..core.evidence import Evidence
from ..core.noise.bits import RandomBits
from ..core.serial import decode, encode
from .files import VERSION
from .pipeline import StreamState
from .records import saved_stamps, stamps_from
from .results import Stamped
from .runner import Runner
from .version_2 import gate_fields

_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def state_fields(runner: Runner) -> dict[str, Any]:
    pipeline, state, stamped = runner.pipeline, runner.state, runner.stamped
    generator = runner.bits.generator
    return {
        "version": VERSION,
        "steps": state.gate.steps,
        "stamp": state.position,
        "last_stamps": stamped and [saved_stamps(stamped.stamps), stamped.end],
        "gate": pipeline.gate.saved(state.gate),
        "postfilter": pipeline.postfilter.saved(state.postfilter),
        "pending": encode(state.pending),
        "generator": None if generator is None else generator.bit_generator.state,
    }


def restore(runner: Runner, fields: dict[str, Any]) -> None:
    """Put `runner` in the state that `state_fields` wrote, in any format version."""
    pipeline, steps = runner.pipeline, whole("steps", fields["steps"], least=0)
    if fields["version"] > VERSION:
        raise ValueError("a later release of dpcontrol wrote it; upgrade dpcontrol")
    if fields["version"] < 3:
        gate, pending = pipeline.gate.resumed(gate_fields(fields, pipeline), steps), None
        postfilter, after = pipeline.postfilter.from_version_2(fields, steps)
    else:
        gate = pipeline.gate.resumed(fields["gate"], steps)
        pending = fields["pending"] and decode(Evidence, fields["pending"])
        filtered = steps if pending is None else pending.first
        postfilter, after = pipeline.postfilter.resumed(fields["postfilter"], filtered)
    stamps, end = fields.get("last_stamps") or (None, 0)
    if (generator := _generator(fields["generator"])) is not None:
        # A seeded run goes on as it would have, and warns unless it has done so.
        seeded = RandomBits.from_argument if runner.bits.generator is None else RandomBits
        runner.bits = seeded(generator)
    runner.pipeline = pipeline._replace(postfilter=postfilter)
    runner.state = StreamState(gate, after, fields["stamp"], pending)
    runner.stamped = stamps and Stamped(stamps_from(stamps), end)


def _generator(state: dict[str, Any] | None) -> np.random.Generator | None:
    if state is None:
        return None
    if state["bit_generator"] not in _GENERATORS:
        raise ValueError(f"its generator is not one of {_GENERATORS}")
    bit_generator = getattr(np.random, state["bit_generator"])()
    bit_generator.state = state
    return np.random.Generator(bit_generator)
