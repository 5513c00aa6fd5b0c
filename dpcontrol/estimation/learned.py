"""The estimator of a `SeriesQuery`, which learns its model from the noisy channel."""

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ..core.checks import Array
from ..core.evidence import Evidence
from ..core.systems import Matrices
from ..progress import Progress
from .learning import Learner, Ratio, State
from .postfilter import Estimate, Postfilter

if TYPE_CHECKING:
    from ..queries import SeriesQuery

_LONG = 10_000  # Values in a block, from which it may take long enough to report progress.


class LearnedEstimator(Postfilter):
    """The channel's rows are the query's sums times `gains`, with noise of these `levels`."""

    def __init__(
        self, query: "SeriesQuery", gains: Array, levels: Array, heavy_tails: bool
    ) -> None:
        self._gains, noise = gains[:, None], levels / gains
        self._learner = Learner(
            noise,
            query.seasons,
            ratio=query.ratio and Ratio(*query.ratio),
            scale=query.scale,
            limits=query.limits,
            heavy_tails=heavy_tails,
        )
        self.mse = float(np.sum((noise[:: query.sending.rows] * query.scale) ** 2))
        alone = "that of the sum with noise alone" if query.ratio else "with noise alone"
        self._caveats = [
            f"that is {alone}; learning lowers it, and a release's std has the real one"
        ]

    @property
    def caveats(self) -> list[str]:
        return self._caveats

    @property
    def steady_system(self) -> NoReturn:
        raise AttributeError(
            "the postfilter of a SeriesQuery is learned during each release, so it is no fixed "
            "system; identify(released) gives the model that it learned"
        )

    def settling_steps(self) -> float:
        return 0.0  # It starts from the noisy values themselves.

    def start(self) -> State:
        return self._learner.start()

    def run(self, state: State, evidence: Evidence) -> tuple[Estimate, State]:
        sums = evidence.channel / self._gains
        if sums.size < _LONG:
            values, std, state = self._learner.run(state, sums)
        else:
            with Progress("learning"):
                values, std, state = self._learner.run(state, sums)
        return Estimate(values, std), state

    def saved(self, state: State) -> dict[str, Any]:
        return {"learned": self._learner.to_json(state)}

    def resumed(self, saved: Any, steps: int) -> tuple[Postfilter, State]:
        return self.from_version_2(saved, steps)

    def from_version_2(self, fields: dict[str, Any], steps: int) -> tuple[Postfilter, State]:
        return self, self._learner.from_json(fields["learned"])

    def smooth(self, state: State, evidence: Evidence) -> Estimate:
        return Estimate(*self._learner.smooth(evidence.channel / self._gains))

    def forecast_after(self, evidence: Evidence, future: Array) -> Estimate:
        return Estimate(*self._learner.forecast(evidence.channel / self._gains, future.shape[1]))

    def identify(self, evidence: Evidence) -> Matrices:
        return self._learner.identify(evidence.channel / self._gains)
