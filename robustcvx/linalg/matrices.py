"""Operations that read the same for dense arrays and sparse CSR arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix

# A block of this many cells stays in the cache between scaling it and multiplying it.
BLOCK_CELLS = 1 << 16
# Medians of the columns are taken from about this many rows.
MEDIAN_ROWS = 1000
# BLAS multiplies matrices of up to this many rows and columns without first repacking them.
_SMALL_ROWS, _SMALL_COLUMNS = 1024, 30


def is_sparse(matrix: Matrix) -> bool:
    """Whether `matrix` is sparse. Much cheaper than SciPy's test, which small fits would feel."""
    return not isinstance(matrix, np.ndarray)


def as_dense(matrix: Matrix) -> Array:
    """Return `matrix` as an array."""
    return matrix.toarray() if is_sparse(matrix) else matrix


def as_slice(rows: Indices) -> slice | Indices:
    """Rising indices as a slice if they are consecutive, since that spares a copy at every use."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Return diag(factors) @ matrix."""
    if not is_sparse(matrix):
        return matrix * factors[:, None]
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def stack_rows(blocks: Sequence[Matrix], *, sparse: bool) -> Matrix:
    """Stack blocks of either kind into one matrix of the kind asked for."""
    if not sparse:
        return as_dense(blocks[0]) if len(blocks) == 1 else np.vstack([*map(as_dense, blocks)])
    if len(blocks) == 1:
        return sp.csr_array(blocks[0])
    return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")


def append_columns(matrix: Matrix, columns: Matrix) -> Matrix:
    """Return [matrix columns], of the same kind as `matrix`."""
    if is_sparse(matrix):
        return sp.hstack([matrix, sp.csr_array(columns)], format="csr")
    return np.hstack([matrix, as_dense(columns)])


def product(matrix: Matrix, transform: Matrix) -> Matrix:
    """Return matrix @ transform. A dense result is column-major, which suits tall matrices."""
    if is_sparse(matrix) and is_sparse(transform):
        result = sp.csr_array(matrix @ transform)
        result.sort_indices()
        return result
    return np.asarray(transform.T @ matrix.T).T


def row_squares(matrix: Matrix) -> Array:
    """The squared length of each row."""
    if is_sparse(matrix):
        return matrix.power(2) @ np.ones(matrix.shape[1])
    return np.einsum("ij,ij->i", matrix, matrix)


def column_squares(matrix: Matrix, weights: Array) -> Array:
    """The diagonal of matrixᵀ diag(weights) matrix."""
    if is_sparse(matrix):
        return weights @ matrix.power(2)
    if (weights == 1).all():
        return np.einsum("ij,ij->j", matrix, matrix)
    return weights @ (matrix * matrix)


def magnitudes(matrix: Matrix, x: Array) -> Array:
    """|matrix| @ |x|, without a copy of a dense matrix."""
    step, x = max(BLOCK_CELLS // max(len(x), 1), 1), np.abs(x)
    if is_sparse(matrix) or len(matrix) <= step:
        return abs(matrix) @ x
    return np.concatenate([np.abs(matrix[k : k + step]) @ x for k in range(0, len(matrix), step)])


def column_peaks(matrix: Matrix) -> Array:
    """The largest magnitude in each column."""
    if not is_sparse(matrix):
        return np.abs(matrix).max(axis=0, initial=0.0)
    peaks = np.zeros(matrix.shape[1])
    np.maximum.at(peaks, matrix.indices, np.abs(matrix.data))
    return peaks


def typical_sizes(sample: Array) -> Array:
    """The median size of each column's entries that are not zero, or 0 if all are."""
    sizes = np.sort(np.abs(sample), axis=0)
    zeros = np.count_nonzero(sizes == 0, axis=0)
    return np.asarray(sizes[(zeros + len(sizes) - 1) // 2, np.arange(sizes.shape[1])])


def outlyingness(matrix: Matrix) -> Array:
    """How far each row's farthest cell is from its column's median, in typical distances.

    A sparse column is measured from zero, and against the geometric mean of its entries.
    """
    if is_sparse(matrix):
        cells, found = sp.coo_array(matrix), np.zeros(matrix.shape[0])
        rows, columns, values = (v[cells.data != 0] for v in (cells.row, cells.col, cells.data))
        logs = np.log(np.abs(values))
        means = np.bincount(columns, logs) / np.maximum(np.bincount(columns), 1)
        np.maximum.at(found, rows, np.exp(np.minimum(logs - means[columns], 230.0)))
        return found
    sample = matrix[:: len(matrix) // MEDIAN_ROWS + 1]
    centres = np.sort(sample, axis=0)[len(sample) // 2]
    sizes, found = typical_sizes(sample - centres), np.zeros(len(matrix))
    for column in np.flatnonzero(sizes):
        np.maximum(found, np.abs(matrix[:, column] - centres[column]) / sizes[column], out=found)
    return np.minimum(found, 1e100)


def upper_factor(matrix: Array) -> Array:
    """The R of a QR factorisation, for one matrix or a stack of them."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def gram(matrix: Array, weights: Array | None = None) -> Array:
    """Return matrixᵀ diag(weights) matrix for a dense matrix, in row blocks."""
    if weights is None or (weights == 1).all():
        return _cross_product(matrix)
    if (negative := np.flatnonzero(weights < 0)).size:
        return gram(matrix, np.maximum(weights, 0.0)) - gram(matrix[negative], -weights[negative])
    rows, columns = matrix.shape
    step = max(
        BLOCK_CELLS // max(columns, 1) // _SMALL_ROWS * _SMALL_ROWS, 8 * columns, _SMALL_ROWS
    )
    roots = np.sqrt(weights)[:, None]
    total = np.zeros((columns, columns))
    for first in range(0, rows, step):
        total += _cross_product(matrix[first : first + step] * roots[first : first + step])
    return total


def _cross_product(matrix: Array) -> Array:
    """matrixᵀ matrix. With few columns, small general products beat the symmetric one."""
    count, size = matrix.shape
    whole = count - count % _SMALL_ROWS
    if not (whole and 1 < size <= _SMALL_COLUMNS and matrix.flags.c_contiguous):
        return matrix.T @ matrix
    stack, rest = matrix[:whole].reshape(-1, _SMALL_ROWS, size), matrix[whole:]
    # NumPy sends the whole product to the symmetric routine, so the first row is found apart.
    product = np.empty((size, size))
    product[1:] = (stack[:, :, 1:].transpose(0, 2, 1) @ stack).sum(axis=0)
    product[0, 1:], product[0, 0] = product[1:, 0], matrix[:whole, 0] @ matrix[:whole, 0]
    return product + rest.T @ rest


def without_cancelled(sums: Matrix, sizes: Matrix) -> Matrix:
    """`sums`, with zeros in each column that is only the rounding in terms of these `sizes`.

    Scaled up, that rounding would be fitted like a regressor.
    """
    # This share is the rounding in a sum of some thousand terms.
    is_kept = column_peaks(sums) > 1e-13 * column_peaks(sizes)
    return sums if is_kept.all() else sums @ sp.diags_array(1.0 * is_kept, format="csr")
