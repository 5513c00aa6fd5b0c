"""What a stream's calls made, as responses, and forecasts from there."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..core.checks import Array, whole
from ..core.evidence import Evidence
from ..data.bands import GAUSSIAN_WIDTH, LAPLACE_WIDTH, Band
from ..data.calendars import Times, later_times, local_seconds
from ..data.inputs import read_inputs
from ..data.responses import Response, response
from ..estimation.findings import Findings
from ..estimation.postfilter import Estimate, Postfilter
from ..progress import Progress
from .pipeline import Pipeline

_MOST_AHEAD = 10**7


@dataclass(slots=True)  # Quicker than a named tuple, and a live stream makes one at every step.
class Outcome:
    """What one call made, from which `evidence`, and the postfilter's states around it.

    `single` says that it was one step, given without an axis for time.
    """

    estimate: Estimate
    evidence: Evidence
    before: Any
    after: Any
    single: bool = False

    def findings(self, postfilter: Postfilter) -> Findings:
        return Findings(postfilter, self.evidence, self.estimate.std, self.before, self.after)

    def shaped(self, result: Array) -> Array:
        """A result with time last, in the shape in which the readings came."""
        return result[..., 0] if self.single else result


class Stamped(NamedTuple):
    """The latest time stamps that a stream was given, and the step that follows them."""

    stamps: Times
    end: int


def with_bands(pipeline: Pipeline, time: Times, estimate: Estimate, kind: str = "") -> Response:
    """`estimate` of this `kind`, such as "forecast", with the bands that suit the design."""
    title = f"{pipeline.title}, {kind}" if kind else pipeline.title
    result = response(time, estimate.values, pipeline.labels, title, std=estimate.std)
    width = LAPLACE_WIDTH if pipeline.identity.has_laplace_noise else GAUSSIAN_WIDTH
    result._band = Band(width, *pipeline.postfilter.limits)
    return result


def release_of(pipeline: Pipeline, outcome: Outcome, stamps: "Times | None") -> Response:
    """The response that `smooth` and `forecast` accept."""
    evidence = outcome.evidence
    time = pipeline.times(evidence.first, evidence.steps) if stamps is None else stamps
    released = with_bands(pipeline, time, outcome.estimate)
    released._evidence, released._findings = evidence, outcome.findings(pipeline.postfilter)
    released._design = pipeline.identity if pipeline.part in ("whole", "aggregator") else None
    return released


def future_of(
    pipeline: Pipeline, stamped: Stamped | None, first: int, steps: Any, inputs: Any
) -> tuple[Times, Evidence]:
    """The times of so many `steps` from the step `first` on, and their evidence: the inputs."""
    if (steps := whole("steps", steps)) > _MOST_AHEAD:
        raise ValueError(f"steps must be at most {_MOST_AHEAD}, got {steps}")
    if stamped is None:
        time: Times = pipeline.times(first, steps)
    else:
        time = later_times(stamped.stamps, pipeline.dt, first - stamped.end + steps)[-steps:]
    known = read_inputs(inputs, pipeline.input_labels, steps, time).copy()
    future = Evidence.without_channel(pipeline.rows, known, first)
    return time, future._replace(clock=local_seconds(time))


def forecast_of(pipeline: Pipeline, state: Any, time: Times, future: Evidence) -> Response:
    with Progress("forecast"):
        found = pipeline.postfilter.forecast(state, future)
    ahead = with_bands(pipeline, time, found, "forecast")
    ahead._findings = Findings(pipeline.postfilter, future, found.std, state, None)
    return ahead
