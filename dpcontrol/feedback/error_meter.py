"""For integral action: measuring the outputs' errors without bias.

Under a wrong gain, or a load that the model lacks, the Kalman estimate is biased, and an integrator
of it would settle at that bias. The filter's prediction is then wrong by some e, which shows as
``C e`` in what it did not expect of the channel. So the integrator is given

    L (prediction) + M (channel - C prediction) - reference,    where M C e = L e.

If the channel measures the outputs, M does that for every e, and this is the noisy output itself.
If not, M does it for a load that enters with the control, as a wrong gain does.
"""

from typing import Any

import numpy as np

from ..core.checks import Array
from ..core.errors import DesignError
from ..linear.algebra import block_diagonal, state_scales
from ..linear.kalman import kalman_step, whitener
from .observer import Observer
from .regulator import Regulator

_EXACT = 1e-7  # A smaller share of an output that the channel does not explain is rounding.


class ErrorMeter:
    """The errors that the integrator sums.

    Attributes
    ----------
    errors : array
        The matrix from [prediction, channel, disturbances, reference] to them.
    is_direct : bool
        Whether they are read off the channel without the model.
    """

    def __init__(self, regulator: Regulator, observer: Observer) -> None:
        self._parts = parts = observer.kalman.subfilters
        self._summed, controls = regulator.summed, len(regulator.gain)
        self._L = L = np.hstack([part.plant.model.L[controls:] for part in parts])
        self._places = np.eye(len(observer.levels))[:, np.concatenate([p.rows for p in parts])]
        gains = [kalman_step(part.plant.model, part.steady)[0] for part in parts]
        self._kalman = L @ block_diagonal([each.correction for each in gains]) @ self._places.T
        self._white = block_diagonal([whitener(each.innovation) for each in gains]) @ self._places.T

        C, update = self._expected_channel(None)[0], observer.kalman.system.A
        self._any_error = np.diag(
            state_scales(update, observer.drive, np.vstack([self._white @ C, L]))
        )
        self._load_errors = np.linalg.solve(np.eye(len(update)) - update, observer.drive)
        self.is_direct = bool(self._correction(C, self._any_error)[1].all())
        self.errors, self._gain = self._errors_with(None), -regulator.integral_gain
        self._pushes = self._gain @ self.errors
        if not self.errors.any(axis=1).all():
            raise DesignError(
                "integral action needs readings that show a lasting error of the outputs, and "
                "these do not; measure those outputs, or use tracking without integral"
            )

    def pushes(self, weights: Any) -> Array:
        """From the same signals to what the errors add to the control, given a step's weights."""
        return self._pushes if weights is None else self._gain @ self._errors_with(weights)

    def _errors_with(self, weights: Any) -> Array:
        """An output whose bias does not show in the signals that are left has the error zero."""
        C, direct = self._expected_channel(weights)
        M, is_direct = self._correction(C, self._any_error)
        through_model, is_shown = self._correction(C, self._load_errors)
        M = np.where(is_direct, M, through_model)
        return np.hstack([self._L - M @ C, M, -M @ direct, -self._summed]) * (is_direct | is_shown)

    def _expected_channel(self, weights: Any) -> tuple[Array, Array]:
        """How the filter's state and the disturbances show in the channel."""
        plants = [part.plant_with(weights) or part.plant for part in self._parts]
        C = block_diagonal([plant.model.C for plant in plants])
        return self._places @ C, self._places @ np.vstack([plant.Du for plant in plants])

    def _correction(self, C: Array, errors: Array) -> tuple[Array, Array]:
        """The M for these columns e that is nearest to the Kalman filter's own gain, and so lets in
        the least noise. Also returns, as a column, for which outputs it leaves no bias."""
        L, kalman, white = self._L, self._kalman, self._white
        M = kalman + (L - kalman @ C) @ errors @ np.linalg.pinv(white @ C @ errors, 1e-10) @ white
        left, whole = (np.linalg.norm(rows @ errors, axis=1) for rows in (L - M @ C, L))
        return M, (left <= _EXACT * whole)[:, None]
