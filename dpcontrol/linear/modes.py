"""Lasting modes, on or outside the unit circle, and what is known of a state when none is given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core.checks import Array
from .algebra import block_diagonal, gramian_factor, state_scales
from .covariances import covariance_factor
from .models import Model, Plant

_CIRCLE = 1 - 1e-9
# A repeated pole computes as a cluster around its place. Wider catches longer chains of
# integrators, and takes more of the slow stable poles beside them for lasting ones.
_CLUSTER = 1e-3
_ROUNDING = 1e-13  # Smaller entries of an orthogonal basis stand for zeros.


class Modes(NamedTuple):
    """``x = lasting @ a + fading @ b``, where ``b = to_fading @ x`` has stable dynamics of its own.

    The columns of `lasting` span the modes that are not stable.
    """

    lasting: Array
    fading: Array
    to_lasting: Array
    to_fading: Array

    def projector(self, A: Array) -> Array:
        """The matrix that keeps the lasting modes of a state and drops the stable ones."""
        if not (self.lasting.size and self.fading.size):
            return self.lasting @ self.to_lasting
        own, rest = self.to_lasting @ A, self.to_fading @ A @ self.fading
        coupling = scipy.linalg.solve_sylvester(own @ self.lasting, -rest, own @ self.fading)
        return self.lasting @ (self.to_lasting + coupling @ self.to_fading)


class Prior(NamedTuple):
    """A state is its mean, plus `finite` times unit noise, plus `diffuse` times anything."""

    finite: Array
    diffuse: Array

    def mapped(self, forward: Array) -> "Prior":
        return Prior(forward @ self.finite, without_cancelled(forward, self.diffuse))


def without_cancelled(left: Array, right: Array) -> Array:
    """``left @ right``, with exact zeros where the terms cancel but for rounding."""
    product = left @ right
    return np.where(np.abs(product) > 1e-11 * (np.abs(left) @ np.abs(right)), product, 0.0)


def lasting_basis(A: Array) -> tuple[Array, int]:
    """An orthogonal basis whose first columns span the lasting modes, and their number."""
    poles = np.linalg.eigvals(A)
    outside = poles[np.abs(poles) >= _CIRCLE]
    near = np.abs(poles[:, None] - outside).min(axis=1, initial=np.inf) < _CLUSTER
    if near.all() or not near.any():
        return np.eye(len(A)), int(near.sum())
    _, basis, count = scipy.linalg.schur(
        A, sort=lambda real, imaginary: np.abs(complex(real, imaginary) - outside).min() < _CLUSTER
    )
    return np.where(np.abs(basis) > _ROUNDING, basis, 0.0), count


def modes_of(model: Model) -> Modes:
    scales = state_scales(model.A, model.B, model.C)[:, None]
    basis, count = lasting_basis(model.A / scales * scales.T)
    back, forward = scales * basis, basis.T / scales.T
    return Modes(back[:, :count], back[:, count:], forward[:count], forward[count:])


def stationary_factor(model: Model, modes: Modes, noise: Array) -> Array:
    """A factor of the covariance that the columns `noise` of B build up in the stable modes."""
    return modes.fading @ _stationary(
        modes.to_fading @ model.A @ modes.fading, modes.to_fading @ noise
    )


def _stationary(A: Array, B: Array) -> Array:
    factor = gramian_factor(A, B) if B.size else B
    if factor is None:
        raise ValueError("a mode is too close to the unit circle to tell whether it is stable")
    return factor


def prior_of(plants: Sequence[Plant]) -> Prior:
    """The law of the plants' stacked initial states, about their means.

    A plant whose start is unknown has been running for long: its stable modes are stationary, and
    nothing is known of the others.
    """
    own, diffuse, sharing = [], [], []
    shared = max(plant.shared for plant in plants)
    for plant in plants:
        A, B = plant.model[:2]
        nothing = np.zeros((len(A), 0))
        if not plant.unknown_start:
            own.append(nothing if plant.covariance is None else covariance_factor(plant.covariance))
            diffuse.append(nothing)
            sharing.append((nothing, np.zeros((0, 0)), np.zeros((0, shared))))
            continue
        modes, first = modes_of(plant.model), B.shape[1] - plant.shared
        own.append(stationary_factor(plant.model, modes, B[:, :first]))
        diffuse.append(modes.lasting)
        common = np.pad(modes.to_fading @ B[:, first:], [(0, 0), (0, shared - plant.shared)])
        sharing.append((modes.fading, modes.to_fading @ A @ modes.fading, common))
    finite = block_diagonal(own)
    if shared:
        back, dynamics, noise = zip(*sharing, strict=True)
        common = block_diagonal(back) @ _stationary(block_diagonal(dynamics), np.vstack(noise))
        finite = np.hstack([finite, common])
    return Prior(finite, block_diagonal(diffuse))
