"""The error of the Kalman filter behind an aggregation matrix, and its derivatives."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.checks import Array
from ...linear.kalman import symmetric_inverse
from ...linear.models import Model
from .problem import symmetric

_MOST_DOUBLINGS = 45
_MOST_GAIN_UPDATES = 60
# The gain is refined until the error moves by the first share, and is refused past the second.
_SETTLED, _UNSETTLED = 1e-8, 1e-6
# A power of the filter's matrix has died out, or blown up, at these sizes. Its square is what a
# Lyapunov sum then leaves out, so single precision can stop sooner.
_DIED_OUT, _ROUGHLY_DIED_OUT, _BLOWN_UP = 1e-8, 1e-3, 1e50
# Smaller entries are set to zero: their products would be subnormal numbers, which are very slow.
_TINY, _TINY_SINGLE = 1e-100, 1e-12


class JointModel(NamedTuple):
    """The model of all participants.

    Its first measurements are protected: they form `blocks`, are mixed by D, and get unit noise.
    Any others show nothing that is protected, and reach the filter as they are.
    """

    model: Model
    blocks: list[int]
    predictor: bool


class KalmanError:
    """The steady-state error for one matrix D; raises LinAlgError if that is out of reach.

    Derivatives are with respect to a symmetric `change` that moves ``D'D`` to
    ``D' (I + change) D``. In these coordinates a faint row of D counts as much as a strong one, as
    it must: an unstable mode can hang on a very faint row.

    Parameters
    ----------
    population : JointModel
    D : ndarray
    gain : ndarray
        Any stabilising predictor gain. Hewer's iteration refines it, which takes only a few steps
        from the gain of a nearby matrix.

    Attributes
    ----------
    error, uncertainty : float
        The mean squared error, and how far it moved in the last refinement.
    descent : ndarray
        Minus the gradient. It is positive semidefinite.
    noise_share : ndarray
        A matrix S for which the Hessian is roughly ``2 tr(descent change S change)``.
    """

    def __init__(self, population: JointModel, D: Array, gain: Array) -> None:
        self.population, self.D = population, D
        rows, mixed = D.shape
        A, B, C, direct, L = population.model
        C, direct = (np.vstack([D @ matrix[:mixed], matrix[mixed:]]) for matrix in (C, direct))
        noise = direct @ direct.T + np.diag(np.arange(len(C)) < rows)
        correlation = B @ direct.T

        K, self.error = gain, np.inf
        for _ in range(_MOST_GAIN_UPDATES):
            drive = np.hstack([B - K @ direct, K[:, :rows]])
            P = _Lyapunov(A - K @ C).forward(drive @ drive.T)
            seen = P @ C.T
            precision = symmetric_inverse(C @ seen + noise)
            K = (A @ seen + correlation) @ precision
            H = L @ seen @ precision * (not population.predictor)
            missed = L - H @ C
            previous = self.error
            self.error = float(np.vdot(missed @ P, missed) + np.vdot(H @ noise, H))
            if previous - self.error <= _SETTLED * self.error:
                break
        # Each refinement lowers the error, so a rise measures rounding.
        self.uncertainty = abs(previous - self.error)
        if not self.uncertainty <= _UNSETTLED * self.error:
            raise np.linalg.LinAlgError("the Kalman gain does not settle")

        self.gain, self.covariance = K, P
        self._C, self._H, self._missed, self._precision = C, H, missed, precision
        self._loop = A - K @ C
        self._lyapunov = _Lyapunov(self._loop)
        self._costate = self._lyapunov.backward(missed.T @ missed)
        self.descent = symmetric(K.T @ self._costate @ K + H.T @ H)[:rows, :rows]
        self.noise_share = np.eye(rows) - precision[:rows, :rows]

    def curvature(self, change: Array) -> Array:
        """The Hessian applied to `change`, at the cost of two Lyapunov equations."""
        rows, C, loop = len(change), self._C, self._loop
        K, H = self.gain[:, :rows], self._H[:, :rows]
        # How the filter's two gains respond when the noise covariance grows by `change`.
        K_change, H_change = K @ change, H @ change
        seen = self._lyapunov.rough(K_change @ K.T) @ C.T @ self._precision
        dK = self._costate @ (loop @ seen - K_change @ self._precision[:rows])
        dH = self._missed @ seen - H_change @ self._precision[:rows]
        dH *= not self.population.predictor
        costate = self._lyapunov.rough(C.T @ (dK.T @ loop + dH.T @ self._missed), dual=True)
        retuning = (dK.T @ K + dH.T @ H)[:rows] - K.T @ costate @ K
        return 2 * symmetric(self.descent @ change + retuning)

    def moved_to(self, D: Array) -> "KalmanError":
        """Evaluate another matrix, starting from the gain that best imitates this filter."""
        rows = len(self.D)
        imitation = np.linalg.lstsq(D.T, (self.gain[:, :rows] @ self.D).T, rcond=1e-14)[0].T
        return KalmanError(self.population, D, np.hstack([imitation, self.gain[:, rows:]]))


class _Lyapunov:
    """Solve many Lyapunov equations in one stable A, by Smith's repeated squaring."""

    def __init__(self, A: Array) -> None:
        self._powers: list[Array] = []
        while not (size := np.abs(A).max(initial=0)) < _DIED_OUT:
            if len(self._powers) == _MOST_DOUBLINGS or not size < _BLOWN_UP:
                raise np.linalg.LinAlgError("the Kalman filter is not stable")
            self._powers.append(A)
            A = A @ A
            A[np.abs(A) < _TINY] = 0

    def forward(self, Q: Array) -> Array:
        """Solve ``X = A X A' + Q``."""
        for power in self._powers:
            Q = Q + power @ Q @ power.T
        return Q

    def backward(self, Q: Array) -> Array:
        """Solve ``X = A' X A + Q``."""
        for power in self._powers:
            Q = Q + power.T @ Q @ power
        return Q

    @cached_property
    def _singles(self) -> list[Array]:
        kept = (power for power in self._powers if np.abs(power).max() > _ROUGHLY_DIED_OUT)
        return [
            np.where(np.abs(power) < _TINY_SINGLE, 0, power).astype(np.float32) for power in kept
        ]

    def rough(self, Q: Array, dual: bool = False) -> Array:
        """`forward`, or `backward` if `dual`, in single precision: enough to steer by."""
        size = np.abs(Q).max() or 1.0
        X = (Q / size).astype(np.float32)
        for power in self._singles:
            X += power.T @ X @ power if dual else power @ X @ power.T
        return size * X.astype(float)
