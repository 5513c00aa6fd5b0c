"""A stream's state as a file."""

from typing import Any

import numpy as np

from ..core.checks import whole
from ..core.evidence import Evidence
from ..core.serial import decode, encode
from . import files
from .identity import Identity
from .pipeline import Pipeline, StreamState
from .version_2 import gate_fields

_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")

Generator = np.random.Generator | None


def state_fields(pipeline: Pipeline, state: StreamState, generator: Generator) -> dict[str, Any]:
    """A stream's state as JSON values."""
    return {
        "design": f"{pipeline.part} {pipeline.identity.digest}",
        "steps": state.gate.steps,
        "stamp": state.position,
        "gate": pipeline.gate.saved(state.gate),
        "postfilter": pipeline.postfilter.saved(state.postfilter),
        "pending": encode(state.pending),
        "generator": None if generator is None else generator.bit_generator.state,
    }


def is_of(document: dict[str, Any], part: str, identity: Identity) -> bool:
    """Whether a file was written by this `part` of this design."""
    if document.get("design") == f"{part} {identity.digest}":
        return True
    former = identity.former_digests() if document["version"] < 3 else ()
    return document.get("design") in [f"{part} {digest}" for digest in former]


def write_checkpoint(
    path: files.FilePath, pipeline: Pipeline, state: StreamState, generator: Generator
) -> None:
    warning = {"warning": "This file holds private data without noise. Guard it like the readings."}
    content = warning | state_fields(pipeline, state, generator)
    files.write(path, "checkpoint", content, owner_only=True)


def read_checkpoint(
    path: files.FilePath, pipeline: Pipeline
) -> tuple[Pipeline, StreamState, Generator]:
    document = files.read(path, "checkpoint")
    if not is_of(document, pipeline.part, pipeline.identity):
        raise ValueError(
            f"{path} is a checkpoint of another mechanism, or of another party to this one; "
            "load the saved design that wrote it"
        )
    with files.understanding(path):
        return state_from(document, pipeline)


def state_from(
    fields: dict[str, Any], pipeline: Pipeline
) -> tuple[Pipeline, StreamState, Generator]:
    """The pipeline that goes on from `state_fields` of any version, its state and its generator."""
    steps, pending = whole("steps", fields["steps"], least=0), None
    if fields["version"] < 3:
        gate = pipeline.gate.resumed(gate_fields(fields, pipeline), steps)
        postfilter, after = pipeline.postfilter.from_version_2(fields, steps)
    else:
        gate = pipeline.gate.resumed(fields["gate"], steps)
        pending = fields["pending"] and decode(Evidence, fields["pending"])
        filtered = steps if pending is None else pending.first
        postfilter, after = pipeline.postfilter.resumed(fields["postfilter"], filtered)
    state = StreamState(gate, after, fields["stamp"], pending)
    return pipeline._replace(postfilter=postfilter), state, _generator(fields["generator"])


def _generator(state: dict[str, Any] | None) -> np.random.Generator | None:
    if state is None:
        return None
    if state["bit_generator"] not in _GENERATORS:
        raise ValueError(f"its generator is not one of {_GENERATORS}")
    bit_generator = getattr(np.random, state["bit_generator"])()
    bit_generator.state = state
    return np.random.Generator(bit_generator)
