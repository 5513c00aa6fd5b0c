"""Turn what users pass into exact SymPy scalars and matrices."""

from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

Expression = Any  # SymPy has no type annotations.
MatrixLike = sp.Basic | sp.MatrixBase | ArrayLike


def as_scalar(value: Any, name: str) -> Expression:
    """Convert an argument to a scalar expression."""
    try:
        scalar = sp.sympify(value, strict=True)
    except sp.SympifyError:
        scalar = None
    if not isinstance(scalar, sp.Expr) or scalar.is_Matrix:
        raise TypeError(f"{name} must be a number or a SymPy expression, not {value!r}")
    if scalar.has(sp.nan, sp.oo, -sp.oo, sp.zoo):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return exact(scalar)


def as_matrix(value: Any, name: str) -> Expression:
    """Convert an argument to a matrix expression. A flat list is a row."""
    if isinstance(value, sp.MatrixExpr) and not isinstance(value, sp.MatrixBase):
        return evaluated(value)
    entries = np.atleast_2d(np.array(value, dtype=object))
    if entries.ndim != 2:
        raise ValueError(f"{name} must be a matrix, not {entries.ndim}-dimensional")
    scalars = [as_scalar(entry, f"each entry of {name}") for entry in entries.flat]
    return sp.ImmutableMatrix(*entries.shape, scalars)


def exact(value: Expression) -> Expression:
    """Read floats as the decimals they print as, so that the algebra cancels."""
    return value.xreplace({x: sp.Rational(repr(float(x))) for x in value.atoms(sp.Float)})


def evaluated(matrix: Expression) -> Expression:
    """Evaluate a matrix expression, entry by entry if it has no matrix symbols."""
    matrix = matrix.doit()
    if matrix.has(sp.MatrixSymbol) or not all(sp.S(n).is_Integer for n in matrix.shape):
        return matrix
    return sp.ImmutableMatrix(*matrix.shape, lambda i, j: matrix[i, j])


def require_fit(
    name: str, M: Expression, axis: int, other_name: str, other: Expression, other_axis: int
) -> None:
    """Check that one dimension of `M` equals one of `other`."""
    if M.shape[axis] != other.shape[other_axis]:
        sides = ("rows", "columns")
        raise ValueError(
            f"{name} has {M.shape[axis]} {sides[axis]}, but {other_name} has "
            f"{other.shape[other_axis]} {sides[other_axis]}: they must be equal"
        )
