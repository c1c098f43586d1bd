"""Block-diagonal covariances of observations: checks, assembly and inverses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import InputError
from robustcvx.model.covariance import Covariance


def checked_covariance(given: Any, size: int) -> Matrix:
    """`given` as a sparse matrix, if it is a covariance of `size` observations."""
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.array(given, float))
    except (TypeError, ValueError):
        raise InputError("the covariance is not a matrix of numbers") from None
    if matrix.shape != (size, size):
        raise InputError(f"the covariance must be {size} × {size}, not of shape {matrix.shape}")
    if not np.isfinite(matrix.data).all():
        raise InputError("the covariance has entries that are not numbers")
    if abs(matrix - matrix.T).max() > 1e-9 * abs(matrix).max():
        raise InputError("the covariance is not symmetric")
    matrix = (matrix + matrix.T) / 2
    matrix.eliminate_zeros()
    try:
        Covariance(matrix, np.ones(size))
    except InputError:
        raise InputError("the covariance is not positive definite") from None
    return matrix


def assemble(sigma: Array, correlations: Sequence[tuple[Indices, Matrix]]) -> Matrix:
    """The covariance of all observations, from their deviations and groups of correlations."""
    rows, columns = [np.arange(len(sigma))], [np.arange(len(sigma))]
    entries = [np.ones(len(sigma))]
    for members, block in correlations:
        off = block.row != block.col
        rows.append(members[block.row[off]])
        columns.append(members[block.col[off]])
        entries.append(block.data[off])
    i, j = np.concatenate(rows), np.concatenate(columns)
    values = np.concatenate(entries) * (sigma[i] * sigma[j])
    return sparse.csr_array((values, (i, j)), shape=(len(sigma), len(sigma)))


def inverse(cov: Matrix) -> Matrix:
    """The weight matrix."""
    if cov.nnz == cov.shape[0]:
        return sparse.diags_array(1 / cov.diagonal(), format="csr")
    factor = inverse_factor(cov)
    return (factor.T @ factor).tocsr()


def inverse_factor(cov: Matrix) -> Matrix:
    """L⁻¹, where L is the lower Cholesky factor of the covariance."""
    return Covariance(cov, np.ones(cov.shape[0])).inverse_factor() @ sparse.diags_array(
        cov.diagonal() ** -0.5
    )
