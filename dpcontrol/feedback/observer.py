"""What the controller learns from the noisy channel: the feedback term, and the output's error."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.errors import DesignError
from ..core.systems import static
from ..estimation.kalman import KalmanPostfilter, KalmanState
from ..estimation.recursion import Belief
from ..linear.algebra import block_diagonal, state_scales
from ..linear.kalman import kalman_step, whitener
from ..linear.models import Plant
from ..mechanism import Mechanism
from .problem import Problem, estimating
from .regulator import Regulator

_EXACT = 1e-7  # A smaller share of an output that the channel does not explain is rounding.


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
    measures_outputs : bool
        Whether the summed outputs can be read off the channel without the model.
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
            [_with_inputs(plant, problem.disturbances) for plant in plants],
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
        self._summed = np.hstack([part.plant.model.L[self._controls :] for part in parts])
        self._of_reference = regulator.summed
        self._correction, self.measures_outputs = self._unbiased_correction()
        self._measurement = self._measurement_with(None)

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

    def measurement(self, gaps: Any = None) -> Array:
        """The matrix from [prediction, channel, disturbances, reference] to the summed errors.

        Under a wrong gain, or a load that the model lacks, the Kalman estimate is biased, and an
        integrator of it would settle at that bias. This measurement is noisier, but has none.
        """
        return self._measurement if gaps is None else self._measurement_with(gaps)

    def _measurement_with(self, gaps: Any) -> Array:
        """The predicted outputs, plus the correction times what was not expected of the channel."""
        (C, direct), correction = self._expected_channel(gaps), self._correction
        predicted = self._summed - correction @ C
        return np.hstack([predicted, correction, -correction @ direct, -self._of_reference])

    def _expected_channel(self, gaps: Any) -> tuple[Array, Array]:
        """How the filter's state and the disturbances show in the channel, given these gaps."""
        parts, rows = self.kalman.subfilters, np.eye(len(self.levels))
        plants = [
            part.plant if gaps is None or part.sensors is None else part.sensors.measured(gaps)
            for part in parts
        ]
        places = rows[:, np.concatenate([part.rows for part in parts])]
        C = block_diagonal([plant.model.C for plant in plants])
        return places @ C, places @ np.vstack([plant.Du for plant in plants])

    def _unbiased_correction(self) -> tuple[Array, bool]:
        """The gain nearest to the Kalman filter's under which a constant load leaves no bias.

        Such a load makes the prediction wrong by some e, which shows as ``C e`` in the channel. So
        the gain M must satisfy ``M C e = L e``. If the channel measures the outputs, it does for
        every e. If not, it does for a load that enters with the control, as a wrong gain does.
        """
        parts, L, C = self.kalman.subfilters, self._summed, self._expected_channel(None)[0]
        if not len(L):
            return np.zeros((0, len(C))), True
        places = np.eye(len(C))[:, np.concatenate([part.rows for part in parts])]
        gains = [kalman_step(part.plant.model, part.steady)[0] for part in parts]
        kalman = L @ block_diagonal([each.correction for each in gains]) @ places.T
        white = block_diagonal([whitener(each.innovation) for each in gains]) @ places.T
        update = self.kalman.system.A
        anywhere = np.diag(state_scales(update, self.drive, np.vstack([white @ C, L])))
        with_control = np.linalg.solve(np.eye(len(update)) - update, self.drive)
        for errors in (anywhere, with_control):
            inverse = np.linalg.pinv(white @ C @ errors, 1e-10)
            correction = kalman + (L - kalman @ C) @ errors @ inverse @ white
            left, whole = (
                np.linalg.norm(each @ errors, axis=1) for each in (L - correction @ C, L)
            )
            if (left <= _EXACT * whole).all():
                return correction, errors is anywhere
        raise DesignError(
            "integral action needs readings that show a lasting error of the outputs, and these "
            "do not; measure those outputs, or use tracking without integral"
        )


def _with_inputs(plant: Plant, columns: list[int]) -> Plant:
    return plant._replace(Bu=plant.Bu[:, columns], Du=plant.Du[:, columns])
