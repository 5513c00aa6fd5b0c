"""Covariances as users give them, and the unit white noise that stands for them."""

import math
from typing import Any

import numpy as np

from ..core.checks import Array, finite_array, frozen


def checked_covariance(
    covariance: Any, size: int, name: str = "initial_covariance", what: str = "states"
) -> Any:
    """From a matrix, its diagonal or one variance, for the `size` signals of sys called `what`."""
    if covariance is None:
        return None
    matrix = finite_array(name, covariance)
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but sys has {size} {what}; give a {size} by {size} "
            "matrix, its diagonal, or one variance"
        )
    matrix = matrix if matrix.ndim == 2 else np.eye(size) * matrix
    tolerance = math.sqrt(np.finfo(float).eps) * np.abs(matrix).max(initial=0)
    is_symmetric = (np.abs(matrix - matrix.T) <= tolerance).all()
    if not is_symmetric or (np.linalg.eigvalsh(matrix) < -tolerance).any():
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    return frozen((matrix + matrix.T) / 2)


def checked_QN_RN(QN: Any, RN: Any, disturbances: int, outputs: int) -> tuple[Any, Any]:
    """The covariances of so many `disturbances` and `outputs`, each None if it was not given."""
    if QN is not None and not disturbances:
        raise ValueError(
            "QN is the covariance of the inputs that are not known, but sys has none; add a column "
            "to B for each disturbance"
        )
    return (
        checked_covariance(QN, disturbances, "QN", "inputs that are not known"),
        checked_covariance(RN, outputs, "RN", "outputs"),
    )


def covariance_factor(covariance: Array) -> Array:
    """A square F with ``F F' = covariance``, accurate for each signal in its own units."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
    safe = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return sizes[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def on_unit_noise(
    B: Array, D: Array, QN: Array | None, RN: Array | None, shared: int = 0
) -> tuple[Array, Array]:
    """B and D for unit white noise, if their inputs have covariance QN and RN is on the outputs.

    The last `shared` inputs stay the last.
    """
    own = B.shape[1] - shared
    if QN is not None:
        factor = _with_shared_last(QN, own) if shared else covariance_factor(QN)
        B, D = B @ factor, D @ factor
    if RN is not None:
        B = np.hstack([B[:, :own], np.zeros((len(B), len(RN))), B[:, own:]])
        D = np.hstack([D[:, :own], covariance_factor(RN), D[:, own:]])
    return B, D


def _with_shared_last(QN: Array, own: int) -> Array:
    """A factor of QN in which the signals after the first `own` depend on the last columns alone.

    What the own signals have in common with the shared ones is shared too.
    """
    factor = np.zeros(QN.shape)
    factor[own:, own:] = shared = covariance_factor(QN[own:, own:])
    factor[:own, own:] = common = QN[:own, own:] @ np.linalg.pinv(shared).T
    factor[:own, :own] = covariance_factor(QN[:own, :own] - common @ common.T)
    return factor
