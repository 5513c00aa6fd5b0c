"""Static prefilters with a column for each of many groups, which are kept sparse.

Each function here also takes a dense matrix.
"""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .checks import Array, frozen

MOST_DENSE = 64  # Columns. Up to here a dense matrix is quicker.

Gains = Any  # A NumPy array, or SciPy's `csr_array`.
Indices = NDArray[np.intp]


def is_sparse(matrix: Gains) -> bool:
    return bool(scipy.sparse.issparse(matrix))


def from_entries(rows: Indices, columns: Indices, values: Array, shape: tuple[int, int]) -> Gains:
    """A read-only matrix, which is sparse if it is wide."""
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape, dtype=float)
    if shape[1] <= MOST_DENSE:
        return frozen(matrix.toarray())
    matrix.sum_duplicates()
    for part in (matrix.data, matrix.indices, matrix.indptr):
        part.flags.writeable = False
    return matrix


def entries(matrix: Gains) -> tuple[Indices, Indices, Array]:
    """The rows, columns and values of all that is not zero, row by row."""
    if not is_sparse(matrix):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    each = scipy.sparse.csr_array(matrix, copy=True)
    each.sum_duplicates()
    each.eliminate_zeros()
    rows = np.repeat(np.arange(each.shape[0]), np.diff(each.indptr))
    return rows, each.indices.astype(np.intp), each.data


def dense(matrix: Gains) -> Array:
    return np.asarray(matrix.toarray() if is_sparse(matrix) else matrix)


def terms_along(matrix: Gains, axis: int) -> Indices:
    """How many entries are not zero in each column, for axis 0, or in each row."""
    return np.asarray((matrix != 0).sum(axis=axis))


def largest_column(matrix: Gains, norm: int) -> float:
    """An upper bound on the l1 or l2 `norm` of any column."""
    _, columns, values = entries(matrix)
    largest, terms = (
        float(np.abs(values).max(initial=0)),
        int(np.bincount(columns, minlength=1).max()),
    )
    if terms <= 1:
        return largest
    # Scaled to at most 1, only a negligible term can underflow. Each term then errs by 3 roundings,
    # the sum by one for each term, and the rest by 3. The margin is twice all that.
    sums = np.bincount(columns, (np.abs(values) / largest) ** norm)
    size = float(sums.max() if norm == 1 else np.sqrt(sums.max()))
    return float(np.nextafter(size * (1 + (terms + 6) * 2.0**-52) * largest, np.inf))
