"""Going back to a finished release. This reads only what it holds, so it spends no budget."""

from typing import Any

import control as ct
import numpy as np

from ..core.checks import finite_array
from ..core.evidence import Evidence
from ..data.inputs import read_inputs
from ..data.responses import Response, later_times, response
from ..estimation.fixed import FixedPostfilter
from ..estimation.kalman import KalmanPostfilter
from ..estimation.learned import LearnedPostfilter
from ..estimation.postfilter import Estimate, Postfilter
from ..progress import Progress
from ..runtime.pipeline import Pipeline

_MOST_AHEAD = 10**7


def smoothed(pipeline: Pipeline, estimator: Postfilter, released: Any, inputs: Any) -> Response:
    known, evidence = pipeline.input_labels, _evidence_in(released, pipeline)
    with Progress("smooth"):
        if evidence is None and isinstance(estimator, FixedPostfilter | KalmanPostfilter):
            values = _values_in(released, pipeline)
            found = estimator.smooth_values(values, read_inputs(inputs, known, values.shape[1]))
        else:
            found = estimator.smooth(
                getattr(released, "_before", None), evidence_of(released, pipeline)
            )
    time = _times_of(released, pipeline, found)
    return response(
        time, found.values, pipeline.labels, f"{pipeline.title}, smoothed", std=found.std
    )


def forecast(
    pipeline: Pipeline, estimator: Postfilter, released: Any, steps: int, inputs: Any
) -> Response:
    if steps > _MOST_AHEAD:
        raise ValueError(f"steps must be at most {_MOST_AHEAD}, got {steps}")
    evidence, time = (
        evidence_of(released, pipeline),
        later_times(released._stamps, pipeline.dt, steps),
    )
    future = read_inputs(inputs, pipeline.input_labels, steps, time)
    with Progress("forecast"):
        lost = Evidence.without_channel(
            len(evidence.channel), future, evidence.first + evidence.steps
        )
        values, std, _ = estimator.forecast(estimator.run(released._before, evidence)[1], lost)
    return response(time, values, pipeline.labels, f"{pipeline.title}, forecast", std=std)


def identified(pipeline: Pipeline, estimator: Postfilter, released: Any) -> ct.StateSpace:
    if not isinstance(estimator, LearnedPostfilter):
        raise ValueError("only the mechanism of a SeriesQuery learns a model that it can identify")
    with Progress("identify"):
        model = estimator.identify(evidence_of(released, pipeline))
    inputs = [f"w[{index}]" for index in range(model.D.shape[1])]
    return ct.ss(*model, pipeline.dt, inputs=inputs, outputs=list(pipeline.labels))


def evidence_of(released: Any, pipeline: Pipeline) -> Evidence:
    if (evidence := _evidence_in(released, pipeline)) is None:
        raise ValueError(
            "released must be the result of this mechanism's release itself, which holds the noisy "
            "channel; a bare array or a table does not"
        )
    return evidence


def _evidence_in(released: Any, pipeline: Pipeline) -> Evidence | None:
    """The noisy channel that `released` holds, if it is a release at all."""
    if not isinstance(released, Response) or released._evidence is None:
        return None
    if not pipeline.identity.is_same(released._design):
        raise ValueError(
            "released was made by another design, or by a device; give it to the mechanism that "
            "made it, or to one that was loaded from that mechanism's file"
        )
    return released._evidence


def _values_in(released: Any, pipeline: Pipeline) -> Any:
    is_response = isinstance(released, ct.TimeResponseData)
    values = np.atleast_2d(finite_array("released", released.y if is_response else released))
    if values.shape != (len(pipeline.labels), values.shape[-1]):
        raise ValueError(
            f"released has shape {values.shape}, but must be (outputs, time) with "
            f"{len(pipeline.labels)} outputs"
        )
    return values


def _times_of(released: Any, pipeline: Pipeline, found: Estimate) -> Any:
    if isinstance(released, ct.TimeResponseData):
        return released._stamps if isinstance(released, Response) else released.t
    return pipeline.times(0, found.values.shape[1])
