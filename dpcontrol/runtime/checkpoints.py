"""A stream's state as a file."""

from typing import Any

import numpy as np

from ..core.checks import finite_array, whole
from . import files
from .fronts.nonlinear import NonlinearFront
from .pipeline import Pipeline, State

_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def write_checkpoint(
    path: files.FilePath, pipeline: Pipeline, state: State, generator: np.random.Generator | None
) -> None:
    memories = zip(pipeline.fronts, state.fronts, strict=True)
    content = {
        "warning": "This file holds private data without noise. Guard it like the readings.",
        "design": f"{pipeline.part} {pipeline.digests()[0]}",
        "steps": state.channel.steps,
        "stamp": state.stamp,
        "prefilter_states": pipeline.channel.split_state(state.channel),
        "participants": [front.to_json(memory) for front, memory in memories],
        "postfilter": pipeline.post.saved(state.post),
        "generator": None if generator is None else generator.bit_generator.state,
    }
    files.write(path, "checkpoint", content, owner_only=True)


def read_checkpoint(
    path: files.FilePath, pipeline: Pipeline
) -> tuple[Pipeline, State, np.random.Generator | None]:
    document = files.read(path, "checkpoint")
    if document.get("design") not in [f"{pipeline.part} {name}" for name in pipeline.digests()]:
        raise ValueError(
            f"{path} is a checkpoint of another mechanism, or of another half of this one; "
            "load the saved design that wrote it"
        )
    with files.understanding(path):
        steps = whole("steps", document["steps"], least=0)
        channel = pipeline.channel.join_state(
            steps,
            [finite_array("prefilter_states", entry) for entry in document["prefilter_states"]],
        )
        entries = (
            _participants_of_version_1(document, pipeline)
            if document["version"] == 1
            else document["participants"]
        )
        memories = [
            front.from_json(entry) for front, entry in zip(pipeline.fronts, entries, strict=True)
        ]
        if "postfilter" in document:
            post, after = pipeline.post.resumed(document["postfilter"], steps)
        else:
            post, after = pipeline.post.from_version_2(document, steps)
        state = State(channel, after, memories, document["stamp"])
        return pipeline._replace(post=post), state, _generator(document["generator"])


def _participants_of_version_1(document: dict[str, Any], pipeline: Pipeline) -> list[Any]:
    nonlinear = [
        at for at, front in enumerate(pipeline.fronts) if isinstance(front, NonlinearFront)
    ]
    states = dict(zip(nonlinear, document["nonlinear_states"], strict=True))
    ids = dict(document["nonlinear_owners"])
    return [{"states": states.get(at), "ids": ids.get(at)} for at in range(len(pipeline.fronts))]


def _generator(state: dict[str, Any] | None) -> np.random.Generator | None:
    if state is None:
        return None
    if state["bit_generator"] not in _GENERATORS:
        raise ValueError(f"its generator is not one of {_GENERATORS}")
    bit_generator = getattr(np.random, state["bit_generator"])()
    bit_generator.state = state
    return np.random.Generator(bit_generator)
