"""The gate's state in checkpoints of format versions 1 and 2, brought to the present form."""

from typing import Any

import numpy as np

from ..core.checks import finite_array
from ..core.contributions.nonlinear import Copies
from ..core.presence.roster import Participants
from ..core.serial import encode
from .pipeline import Pipeline


def gate_fields(document: dict[str, Any], pipeline: Pipeline) -> dict[str, Any]:
    """What the gate's `saved` would have written."""
    if "places" in document:  # The aggregator of servers.
        return {"memories": encode([finite_array("places", document["places"])])}
    entries = document.get("participants")
    if document["version"] == 1:
        entries = _participants_of_version_1(document, pipeline)
    prefilters = [finite_array("prefilter_states", each) for each in document["prefilter_states"]]
    return {"prefilters": encode(prefilters), "memories": list(map(_memory, entries or ()))}


def _memory(entry: dict[str, Any] | None) -> Any:
    if entry is None:
        return None
    if "states" in entry:
        return encode(Copies(finite_array("states", entry["states"]), entry["ids"]))
    ages, recent = np.array(entry["ages"], np.int64), finite_array("recent", entry["recent"])
    return encode(Participants(list(map(str, entry["ids"])), ages, recent))


def _participants_of_version_1(document: dict[str, Any], pipeline: Pipeline) -> list[Any]:
    entries: list[Any] = [None] * len(pipeline.schemas)
    nonlinear = [at for at, query in enumerate(pipeline.queries) if query._kind == "nonlinear"]
    ids = dict(document["nonlinear_owners"])
    for at, states in zip(nonlinear, document["nonlinear_states"], strict=True):
        entries[at] = {"states": states, "ids": ids.get(at)}
    return entries
