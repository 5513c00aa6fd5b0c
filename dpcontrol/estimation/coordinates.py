"""Carrying a saved state over to this machine's coordinates.

Dropping the modes that nothing shows takes an SVD, whose basis differs between builds of LAPACK.
So a state is saved with the matrices that give it its meaning.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Array, finite_array
from ..core.systems import Matrices
from ..linear.algebra import block_diagonal, gramian_factor, spectral_radius
from ..linear.frozen import matrices_from
from ..linear.models import Model

_RADIUS = 0.99  # Slower poles are scaled to this, so that the responses that are compared fade.


class Coordinates(NamedTuple):
    """A state x stands for the response ``shown @ A^t @ x``."""

    A: Array
    shown: Array

    @classmethod
    def of(cls, model: Model) -> "Coordinates":
        return cls(model.A, np.vstack([model.C, model.L]))

    def are(self, other: "Coordinates") -> bool:
        """Whether they differ by no more than another machine's rounding."""
        return all(
            a.shape == b.shape and np.allclose(a, b, 1e-6, 1e-12 * np.abs(b).max(initial=0))
            for a, b in zip(self, other, strict=True)
        )

    def change_from(self, stored: "Coordinates") -> Array:
        """The matrix that turns a state in the `stored` coordinates into one in these."""
        states = len(self.A)
        if stored.are(self):
            return np.eye(states)
        A, shown = block_diagonal([self.A, stored.A]), np.hstack([self.shown, stored.shown])
        factor = gramian_factor(A.T / max(spectral_radius(A) / _RADIUS, 1), shown.T)
        if factor is not None:
            own, other = factor[:states].T, factor[states:].T
            sizes = np.linalg.norm(own, axis=0)
            sizes[sizes == 0] = 1
            change = np.linalg.lstsq(own / sizes, other, rcond=1e-12)[0] / sizes[:, None]
            if np.linalg.norm(own @ change - other) <= 1e-4 * np.linalg.norm(other):
                return change
        raise ValueError("its filter is not the one of this mechanism")


def state_of_version_2(fields: dict[str, Any], own: Matrices) -> Array:
    """The state of the system `own`, from the system and the state in an old checkpoint."""
    A, _, C, _ = matrices_from(fields["postprocessor"])
    state = finite_array("postprocessor_state", fields["postprocessor_state"]).reshape(len(A))
    return Coordinates(own.A, own.C).change_from(Coordinates(A, C)) @ state
