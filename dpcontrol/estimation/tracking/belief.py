"""A Kalman filter's knowledge of a state, and the model by which it changes."""

from typing import Any, NamedTuple

import numpy as np

from ...core.checks import Array, finite_array, whole
from ...core.compiler import kernels
from ...linear.modes import Prior

# The start's uncertainty joins the ordinary covariance once it is within this factor of it, which
# costs that many of its digits and halves the work.
_COMPARABLE = 1e3
_NO_FIT = np.zeros(0)


class Dynamics(NamedTuple):
    """``x+ = A x + drive s + noise`` and ``reading s = H x + noise``, where ``L x`` is wanted.

    s stands for the noisy channel and the public inputs. The first noise has covariance Q; the
    second has the independent variances `noise`. Each matrix has a leading axis for time, of length
    one if it is constant, as H and `reading` are. With `moves_first`, a step's A leads to its
    own measurement.
    """

    A: Array
    Q: Array
    drive: Array
    H: Array
    reading: Array
    L: Array
    noise: Array
    moves_first: bool = False


class Belief(NamedTuple):
    """A state has this mean and the covariance ``P + X' X``; X's first rows are `diffuse`."""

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

    def copy(self) -> "Belief":
        return Belief(self.mean.copy(), self.P.copy(), self.X.copy(), self.diffuse)

    def merged(self) -> "Belief":
        """The same belief, without X if that is safe."""
        if self.diffuse or not len(self.X):
            return self
        if not ((self.X**2).sum(axis=0) <= _COMPARABLE * self.P.diagonal()).all():
            return self
        return Belief.plain(self.mean, self.P + self.X.T @ self.X)

    def to_json(self) -> dict[str, Any]:
        return {"covariance": self.P, "root": self.X, "diffuse": self.diffuse}

    @classmethod
    def from_json(cls, fields: dict[str, Any], mean: Array) -> "Belief":
        P = finite_array("covariance", fields["covariance"]).reshape(len(mean), len(mean))
        X = finite_array("root", fields.get("root", [])).reshape(-1, len(mean))
        diffuse = whole("diffuse", fields.get("diffuse", 0), least=0)
        if diffuse > len(X):
            raise ValueError("it has more diffuse directions than its filter holds")
        return cls(mean, P, X, diffuse).copy()


def track(
    dynamics: Dynamics,
    belief: Belief,
    signals: Array,
    predictor: bool,
    report: Array,
    fit: Array = _NO_FIT,
) -> tuple[Belief, Array]:
    """The belief after the (signals, time) `signals`, and the last step's gain for each row.

    This adds four layers of (outputs, time) to `report`: the estimate and its variance, and then
    the variance and the value of the correction that the step's measurements made to it. It adds
    each step's log-likelihood to `fit`, if that is given.
    """
    mean, P, X, diffuse = belief.copy()
    gains = np.zeros((len(dynamics.noise), len(mean)))
    diffuse = kernels("estimation.tracking").run_kalman(
        *dynamics[:7],
        np.ascontiguousarray(signals.T),
        predictor,
        dynamics.moves_first,
        mean,
        P,
        X,
        diffuse,
        gains,
        report,
        fit,
    )
    return Belief(mean, P, X, diffuse), gains


def next_review(step: int) -> int:
    """The next step at which a belief is merged or found settled.

    These are fixed, so that no result depends on how the readings were split into blocks.
    """
    stride = 64 if step < 256 else 256
    return (step // stride + 1) * stride
