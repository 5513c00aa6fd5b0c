"""What a Kalman filter knows of a state."""

from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, finite_array, whole
from ...linear.algebra import narrowed
from ...linear.modes import Prior, without_cancelled

# The start's uncertainty joins the ordinary covariance once it is within this factor of it, which
# costs that many of its digits and halves the work.
_COMPARABLE = 1e3


class Belief(NamedTuple):
    """A state has this mean and the covariance ``P + X' X``.

    The first `diffuse` rows of X stand for infinitely long ones: along them nothing is known yet.
    """

    mean: Array
    P: Array
    X: Array
    diffuse: int = 0

    @classmethod
    def at_start(cls, mean: Array, prior: Prior, wide: bool) -> "Belief":
        """With `wide`, the prior's finite part may dwarf the noise, so it is kept as a root."""
        finite, diffuse = prior
        P = np.zeros((len(mean), len(mean))) if wide else finite @ finite.T
        X = np.hstack([diffuse, finite]) if wide else diffuse
        return cls(np.array(mean), P, np.array(X.T, order="C"), diffuse.shape[1])

    @classmethod
    def plain(cls, mean: Array, covariance: Array) -> "Belief":
        return cls(np.array(mean), np.array(covariance), np.zeros((0, len(mean))))

    @classmethod
    def from_version_2(cls, fields: dict[str, Any], mean: Array) -> "Belief":
        P = finite_array("covariance", fields["covariance"]).reshape(len(mean), len(mean))
        X = finite_array("root", fields.get("root", [])).reshape(-1, len(mean))
        return cls(mean, P, X, whole("diffuse", fields.get("diffuse", 0), least=0))

    def copy(self) -> "Belief":
        return Belief(self.mean.copy(), self.P.copy(), self.X.copy(), self.diffuse)

    def covariance_of(self, rows: Array) -> Array:
        """The covariance of ``rows @ x``; see `with_unknowns` for what is not known at all."""
        root = rows @ self.X[self.diffuse :].T
        unknown = np.count_nonzero(without_cancelled(rows, self.X[: self.diffuse].T), axis=1) > 0
        return with_unknowns(rows @ self.P @ rows.T + root @ root.T, unknown)

    def merged(self) -> "Belief":
        """The same belief, without X if that is safe."""
        if self.diffuse or not len(self.X):
            return self
        comparable = np.add.reduce(self.X * self.X) <= _COMPARABLE * self.P.diagonal()
        if np.count_nonzero(comparable) < len(comparable):
            return self
        return Belief.plain(self.mean, self.P + self.X.T @ self.X)

    def widened(self, factor: Array) -> "Belief":
        """With ``factor @ factor.T`` added to the covariance, however large that is."""
        finite = narrowed(self.X[self.diffuse :].T, factor).T
        return self._replace(X=np.array(np.vstack([self.X[: self.diffuse], finite]), order="C"))

    def mapped(self, forward: Array) -> "Belief":
        """The belief about ``forward @ x``. It refuses arrays that do not fit, as from a file."""
        if not 0 <= self.diffuse <= len(self.X):
            raise ValueError("it has more diffuse directions than its filter holds")
        states = forward.shape[1]
        mean, P = self.mean.reshape(states), self.P.reshape(states, states)
        X = self.X.reshape(len(self.X), states)
        return Belief(forward @ mean, forward @ P @ forward.T, X @ forward.T, self.diffuse)


def with_unknowns(covariance: Array, unknown: Array) -> Array:
    """An (n, n, ...) covariance, with the variance ``inf`` and the covariances NaN for each
    variable that is `unknown`, which is (n, ...)."""
    either = unknown[:, None] | unknown[None]
    same = np.eye(len(unknown), dtype=bool).reshape(either.shape[:2] + (1,) * (either.ndim - 2))
    return np.where(either, np.where(same, np.inf, np.nan), covariance)


def next_review(step: int) -> int:
    """The next step at which a belief is merged or found settled.

    These are fixed, so that no result depends on how the readings were split into blocks.
    """
    stride = 64 if step < 256 else 256
    return (step // stride + 1) * stride
