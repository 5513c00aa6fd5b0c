"""A stream's state as a file."""

from typing import Any

import numpy as np

from ..core.checks import finite_array, whole
from ..core.systems import checked_matrices
from ..estimation.postfilters import Transient
from ..estimation.postprocessing import Postprocessor
from ..linear.models import Model, Plant
from . import files
from .pipeline import Pipeline, State

_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def write_checkpoint(
    path: files.FilePath, pipeline: Pipeline, state: State, generator: np.random.Generator | None
) -> None:
    """The postprocessor goes with its state, whose coordinates may differ on another machine."""
    transients = [
        transient.plant.model._asdict()
        | {"Bu": transient.plant.Bu, "Du": transient.plant.Du, "rows": transient.rows}
        | {"steady": transient.steady, "predictor": transient.predictor, "covariance": covariance}
        for transient, covariance in zip(
            pipeline.post.transients, state.post.covariances, strict=False
        )
    ]
    content = {
        "warning": "This file holds private data without noise. Guard it like the readings.",
        "design": pipeline.identity,
        "steps": state.channel.steps,
        "stamp": state.stamp,
        "prefilter_states": pipeline.channel.split_state(state.channel),
        "nonlinear_states": list(state.fronts.values()),
        "nonlinear_owners": list(state.owners.items()),
        "postprocessor": pipeline.post.system._asdict(),
        "postprocessor_state": state.post.state,
        "transients": transients,
        "generator": None if generator is None else generator.bit_generator.state,
    }
    files.write(path, "checkpoint", content, owner_only=True)


def read_checkpoint(
    path: files.FilePath, pipeline: Pipeline
) -> tuple[Pipeline, State, np.random.Generator | None]:
    document = files.read(path, "checkpoint")
    if document.get("design") != pipeline.identity:
        raise ValueError(
            f"{path} is a checkpoint of another mechanism, or of another half of this one; "
            "load the saved design that wrote it"
        )
    with files.understanding(path):
        system = checked_matrices(files.matrices_from(document["postprocessor"]), "postprocessor")
        if system.D.shape != pipeline.post.system.D.shape:
            raise ValueError("its postprocessor does not fit the mechanism")
        post = Postprocessor(
            system,
            finite_array("postprocessor_state", document["postprocessor_state"]).reshape(
                len(system.A)
            ),
            [_transient(entry) for entry in document["transients"]],
        )
        channel = pipeline.channel.join_state(
            whole("steps", document["steps"], least=0),
            [finite_array("prefilter_states", entry) for entry in document["prefilter_states"]],
        )
        fronts = {
            index: finite_array("nonlinear_states", entry).reshape(start.shape)
            for (index, start), entry in zip(
                pipeline.start().fronts.items(), document["nonlinear_states"], strict=True
            )
        }
        stamp = document["stamp"]
        state = State(channel, post.start(), fronts, dict(document["nonlinear_owners"]), stamp)
        return pipeline._replace(post=post), state, _generator(document["generator"])


def _transient(entry: dict[str, Any]) -> Transient:
    A, B, C, D, L, Bu, Du, covariance, steady = (
        finite_array(name, entry[name]) for name in (*"ABCDL", "Bu", "Du", "covariance", "steady")
    )
    plant = Plant(Model(A, B, C, D, L), Bu, Du, np.zeros(len(A)), covariance)
    return Transient(plant, np.array(entry["rows"], dtype=np.intp), steady, entry["predictor"])


def _generator(state: dict[str, Any] | None) -> np.random.Generator | None:
    if state is None:
        return None
    if state["bit_generator"] not in _GENERATORS:
        raise ValueError(f"its generator is not one of {_GENERATORS}")
    bit_generator = getattr(np.random, state["bit_generator"])()
    bit_generator.state = state
    return np.random.Generator(bit_generator)
