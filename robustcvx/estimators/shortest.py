"""The shortest of the equally good coefficients, as scikit-learn's least squares gives."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Matrix
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import as_dense

_MOST_CELLS = 20_000_000


def shortest(A: Matrix, weights: Array, x: Array, *, has_intercept: bool) -> Array:
    """The x of least norm, the intercept aside, with the same fitted values on the rows in use."""
    rows = np.flatnonzero(weights)
    A, first = A[rows], int(has_intercept)
    basis = find_basis(A, weights[rows])
    columns = basis.dependent[basis.dependent >= first]
    if not len(columns) or len(rows) * len(columns) > _MOST_CELLS:
        return x
    block = as_dense(A[:, columns])
    means = block.mean(axis=0) * first
    rank = len(columns) - (len(x) - basis.transform.shape[1])
    seen = np.linalg.svd(block - means, full_matrices=False)[2][:rank]
    result = x.copy()
    result[columns] = (seen @ x[columns]) @ seen
    result[0] += means @ (x - result)[columns]
    # Columns in very different units blur the directions, and the fit matters more than the norm.
    is_same = np.abs(A @ (result - x)).max() <= 1e-12 * (abs(A) @ np.abs(x)).max()
    return result if is_same else x
