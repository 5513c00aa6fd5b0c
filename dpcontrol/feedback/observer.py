"""What the controller estimates from the noisy channel."""

from collections.abc import Sequence

import numpy as np

from ..core.checks import Array
from ..core.systems import static
from ..estimation.kalman import KalmanPostfilter, KalmanState
from ..estimation.recursion import Belief
from ..mechanism import Mechanism
from .problem import Problem, estimating
from .regulator import Regulator


class Observer:
    """A Kalman filter for ``-gain x``, and below that for the outputs that the integrator sums.

    The filter's known inputs are the measured disturbances. The control is added to its prediction
    one step later, when it is known what the actuator did. All is in deviations from the operating
    point.

    Attributes
    ----------
    mixing : (rows, signals) array
        From each query's summed readings to the channel. Public outputs have the last rows.
    levels : (rows,) array
        The standard deviation of the privacy noise.
    drive : (states, controls) array
        The effect of the control on the filter's state.
    """

    def __init__(self, problem: Problem, regulator: Regulator, mechanism: Mechanism) -> None:
        queries, self._controls = problem.queries, len(problem.controls)
        is_public = [at in query.public for query in queries for at in range(query.noutputs)]
        private = np.hstack([prefilter.D for prefilter in mechanism._plan.prefilters])
        self.mixing = np.vstack([private, np.eye(len(is_public))[is_public]])
        self.levels = np.pad(mechanism._gate.noise_levels, (0, sum(is_public)))

        wanted = estimating(queries, np.vstack([-regulator.gain, regulator.summed @ problem.L]))
        plants = [problem.total_of(query.plant, query) for query in wanted]
        blocks = np.hsplit(self.mixing, np.cumsum([query.noutputs for query in queries])[:-1])
        self.kalman = KalmanPostfilter(
            problem.disturbed(plants),
            list(map(static, blocks)),
            self.levels,
            gaps=any(query.owners is not None for query in queries),
        )
        parts = self.kalman.subfilters
        self._ends = np.cumsum([len(part.steady) for part in parts])[:-1]
        self.drive = np.vstack([
            part.forward @ np.vstack([plants[at].Bu[:, problem.controls] for at in part.indices])
            for part in parts
        ])  # fmt: skip

    def with_mean(self, state: KalmanState, mean: Array) -> KalmanState:
        if state.beliefs is None:
            return KalmanState(mean, *state[1:])
        pairs = zip(state.beliefs, np.split(mean, self._ends), strict=True)
        return state._replace(mean=mean, beliefs=tuple(b._replace(mean=own) for b, own in pairs))

    def feedback_variance(self, beliefs: Sequence[Belief]) -> Array:
        """The variance of each control's error, if the subfilters have these beliefs."""
        pairs = zip(self.kalman.subfilters, beliefs, strict=True)
        each = [b.covariance_of(part.plant.model.L[: self._controls]) for part, b in pairs]
        return np.sum([covariance.diagonal() for covariance in each], axis=0)
