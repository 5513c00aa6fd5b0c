"""A linear model in the form that the recursion takes: measurements with independent noises."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...core.checks import Array
from ...linear.models import Plant


class Dynamics(NamedTuple):
    """``x+ = A x + drive s + noise`` and ``reading s = H x + noise``, where ``L x`` is wanted.

    s stands for the noisy channel and the public inputs. The first noise has covariance Q; the
    second has the independent variances `noise`. Each matrix has a leading axis for time, of length
    one if it is constant. With `moves_first`, a step's A leads to its own measurement, and not to
    the next. `rows` names the row of the channel that each measurement stands for.
    """

    A: Array
    Q: Array
    drive: Array
    H: Array
    reading: Array
    L: Array
    noise: Array
    moves_first: bool
    rows: NDArray[np.intp]

    @property
    def is_constant(self) -> bool:
        return all(len(matrix) == 1 for matrix in self[:6])


def dynamics_of(plant: Plant, rows: NDArray[np.intp], width: int) -> Dynamics:
    """For a plant whose measurements are these `rows` of a channel of `width` rows.

    The noise that the measurements share with the state is known once they are made, so that part
    moves from Q to the drive. With no rows, nothing is measured.
    """
    A, B, C, D, L = plant.model
    C, D, Du = C[: len(rows)], D[: len(rows)], plant.Du[: len(rows)]
    turn, noise = _decorrelating(D)
    order = np.argsort(noise == 0, kind="stable")  # Exact rows last: they cancel the most digits.
    turn, noise = turn[order], noise[order]
    shared = B @ (turn @ D).T / np.where(noise > 0, noise, np.inf)
    reading = np.zeros((len(C), width + plant.Bu.shape[1]))
    reading[:, rows], reading[:, width:] = turn, -turn @ Du
    drive, own = shared @ reading, B - shared @ turn @ D
    drive[:, width:] += plant.Bu
    matrices = A - shared @ turn @ C, own @ own.T, drive, turn @ C, reading, L
    stacks = (np.array(matrix, order="C")[None] for matrix in matrices)
    return Dynamics._make([*stacks, noise, False, rows[order]])


def _decorrelating(D: Array) -> tuple[Array, Array]:
    """A matrix that takes from each of the noises ``D w`` what the earlier ones say of it, and the
    variances that are left. This is Gram-Schmidt, so that each result still belongs to one row."""
    turn, rest, variances = np.eye(len(D)), np.array(D), np.zeros(len(D))
    for row, floor in enumerate(1e-14 * len(D) * np.sum(D**2, axis=1)):
        if (variance := rest[row] @ rest[row]) > floor:
            variances[row], shares = variance, rest[row + 1 :] @ rest[row] / variance
            if shares.any():
                rest[row + 1 :] -= np.outer(shares, rest[row])
                turn[row + 1 :] -= np.outer(shares, turn[row])
    return turn, variances
