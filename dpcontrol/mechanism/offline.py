"""Going back to a finished release. This reads only what it holds, so it spends no budget."""

from typing import Any

import control as ct
import numpy as np

from ..core.checks import finite_array
from ..data.inputs import read_inputs
from ..data.responses import Response
from ..estimation.findings import Findings, SmoothedFindings
from ..estimation.fixed import FixedPostfilter
from ..estimation.kalman import KalmanPostfilter
from ..estimation.known_inputs import innermost, without_adapters
from ..estimation.learned import LearnedPostfilter
from ..estimation.postfilter import Estimate, Smoothed
from ..progress import Progress
from ..runtime.pipeline import Pipeline
from ..runtime.results import Stamped, forecast_of, future_of, with_bands


def smoothed(pipeline: Pipeline, released: Any, inputs: Any) -> Response:
    postfilter, is_release = pipeline.postfilter, _is_release(released, pipeline)
    with Progress("smooth"):
        if not is_release and isinstance(innermost(postfilter), FixedPostfilter | KalmanPostfilter):
            values = _values_in(released, pipeline)
            known = read_inputs(inputs, pipeline.input_labels, values.shape[1])
            linear, known = without_adapters(postfilter, known)
            found, findings = linear.smooth_values(values, known), None
        else:
            own = findings_of(released, pipeline)
            postfilter = own.postfilter or postfilter
            found = postfilter.smooth(own.before, own.evidence)
            findings = SmoothedFindings(postfilter, own.evidence, found.std, own.before, own.after)
    time = _times_of(released, pipeline, found)
    result = with_bands(pipeline, time, Estimate(found.values, found.std), "smoothed")
    result._findings = findings
    return result


def forecast(pipeline: Pipeline, released: Any, steps: Any, inputs: Any) -> Response:
    findings = findings_of(released, pipeline)
    postfilter, evidence = findings.postfilter or pipeline.postfilter, findings.evidence
    end = evidence.first + evidence.steps
    time, future = future_of(pipeline, Stamped(released._stamps, end), end, steps, inputs)
    fixed, earlier = without_adapters(postfilter, evidence.inputs)
    later_one, later = without_adapters(postfilter, future.inputs)
    is_fixed = isinstance(fixed, FixedPostfilter) and later_one is fixed
    if is_fixed and fixed.has_only_values(findings.before, evidence):
        found = fixed.forecast_from_values(
            evidence._replace(inputs=earlier), future._replace(inputs=later)
        )
        return with_bands(pipeline, time, found, "forecast")
    return forecast_of(pipeline._replace(postfilter=postfilter), findings.after, time, future)


def identified(pipeline: Pipeline, released: Any) -> ct.StateSpace:
    if not isinstance(pipeline.postfilter, LearnedPostfilter):
        raise ValueError("only the mechanism of a SeriesQuery learns a model that it can identify")
    with Progress("identify"):
        model = pipeline.postfilter.identify(findings_of(released, pipeline).evidence)
    inputs = [f"w[{index}]" for index in range(model.D.shape[1])]
    return ct.ss(*model, pipeline.dt, inputs=inputs, outputs=list(pipeline.labels))


def findings_of(released: Any, pipeline: Pipeline) -> Findings:
    """The noisy channel of a release of this design, and the postfilter's states around it."""
    if not _is_release(released, pipeline):
        raise ValueError(
            "released must be the result of this mechanism's release itself, which holds the noisy "
            "channel; a bare array or a table does not, and nor do smoothed values, forecasts or "
            "totals"
        )
    return released._findings


def _is_release(released: Any, pipeline: Pipeline) -> bool:
    """Whether `released` holds a noisy channel. That of another design is refused."""
    if not isinstance(released, Response) or released._evidence is None:
        return False
    if not pipeline.identity.is_same(released._design):
        raise ValueError(
            "released was made by another design, or by a device; give it to the mechanism that "
            "made it, or to one that was loaded from that mechanism's file"
        )
    return True


def _values_in(released: Any, pipeline: Pipeline) -> Any:
    is_response = isinstance(released, ct.TimeResponseData)
    values = np.atleast_2d(finite_array("released", released.y if is_response else released))
    if values.shape != (len(pipeline.labels), values.shape[-1]):
        raise ValueError(
            f"released has shape {values.shape}, but must be (outputs, time) with "
            f"{len(pipeline.labels)} outputs"
        )
    return values


def _times_of(released: Any, pipeline: Pipeline, found: Smoothed) -> Any:
    if isinstance(released, ct.TimeResponseData):
        return released._stamps if isinstance(released, Response) else released.t
    return pipeline.times(0, found.values.shape[1])
