"""Trying a release without publishing it."""

from typing import Any

from ..core.noise.bits import RandomBits
from ..data.dry_run import DryRun, dry_run
from .pipeline import Pipeline
from .stream import Stream


def rehearse(
    pipeline: Pipeline, data: Any, inputs: Any, missing: Any, **columns: Any
) -> DryRun | list[DryRun]:
    """The counts for each query's data, and any error that the release would raise."""
    stream, refusal = Stream(pipeline, RandomBits(), missing, live=False), None
    reader = stream._reader
    try:
        # The gate is the judge of what it accepts. Its noisy channel is thrown away unseen.
        stream._measured(stream._state, reader.release(data, inputs, **columns))
    except ValueError as error:
        refusal = str(error)
    runs = [dry_run(*each, refusal) for each in reader.requests(data, **columns)]
    return runs if len(runs) > 1 else runs[0]
