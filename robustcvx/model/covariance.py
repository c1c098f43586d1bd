"""A covariance of the observations, taken apart into its independent blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import InputError, listing
from robustcvx.linalg.matrices import is_sparse
from robustcvx.model.checks import as_matrix, require

# A sparse covariance is never held as dense blocks larger than this, unless a loss needs it.
LARGEST_BLOCK = 300
_LARGEST_ROOT = 6_000


class Covariance:
    """A symmetric positive definite matrix, restricted to the rows that are in use."""

    def __init__(self, values: Any, weights: Array) -> None:
        count = len(weights)
        matrix = as_matrix(values, "cov")
        if matrix.shape != (count, count):
            raise InputError(f"cov must be {count} × {count}, but its shape is {matrix.shape}")
        self.matrix = matrix
        variances = matrix.diagonal()
        require(variances > 0, variances, "the diagonal of cov", "positive")
        self.sigma = np.sqrt(variances)
        cells = sp.coo_array(matrix)
        scaled = cells.data / (self.sigma[cells.row] * self.sigma[cells.col])
        correlation = sp.csr_array((scaled, (cells.row, cells.col)), shape=matrix.shape)
        skew = abs(correlation - correlation.T).tocoo()
        if skew.nnz and skew.data.max() > 1e-6:
            worst = skew.data.argmax()
            raise InputError(
                f"cov is not symmetric in row {skew.row[worst]}, column {skew.col[worst]}"
            )
        used = sp.diags_array((weights > 0).astype(float))
        unused = sp.diags_array((weights == 0).astype(float))
        self._correlation = sp.csr_array(used @ (correlation + correlation.T) @ used / 2 + unused)
        self._correlation.eliminate_zeros()
        self._labels = connected_components(self._correlation, directed=False)[1]
        self.block_sizes = np.bincount(self._labels)[self._labels]
        self.is_banded = is_sparse(matrix) and self.block_sizes.max() > LARGEST_BLOCK
        # L with L Lᵀ = the correlation matrix. Finding it also proves the matrix definite.
        self.factor = self._sparse_factor() if self.is_banded else self._blockwise(_cholesky)

    def inverse_factor(self) -> Matrix:
        """L⁻¹, where L Lᵀ is the correlation matrix."""
        return self._blockwise(lambda blocks, rows: np.linalg.inv(_cholesky(blocks, rows)))

    def inverse_root(self) -> Matrix:
        """The inverse of the symmetric root of the covariance."""
        if is_sparse(self.matrix) and self.block_sizes.max() > _LARGEST_ROOT:
            raise InputError(
                f"cov links {self.block_sizes.max()} rows, and their symmetric root, which this "
                "loss needs, would be dense; L2 and Huber work with such a cov"
            )

        def invert(blocks: Array, rows: Indices) -> Array:
            # The singular values of a factor keep their accuracy where the variances differ widely.
            factor = self.sigma[rows][:, :, None] * _cholesky(blocks, rows)
            vectors, values, _ = np.linalg.svd(factor)
            return (vectors / values[:, None, :]) @ vectors.transpose(0, 2, 1)

        return self._blockwise(invert)

    def _blockwise(self, function: Callable[[Array, Indices], Matrix]) -> Matrix:
        """Apply `function` to the stack of the blocks of each size, and assemble the results."""
        order = np.lexsort((self._labels, self.block_sizes))
        cells = []
        for size in np.unique(self.block_sizes):
            rows = order[self.block_sizes[order] == size].reshape(-1, size)
            inside = self._correlation[rows.ravel()][:, rows.ravel()].tocoo()
            blocks = np.zeros((rows.size, size))
            blocks[inside.row, inside.col % size] = inside.data
            values = function(blocks.reshape(-1, size, size), rows)
            cells.append((values.ravel(), np.repeat(rows, size), np.tile(rows, size).ravel()))
        data, down, across = (np.concatenate(column) for column in zip(*cells, strict=True))
        result = sp.csr_array((data, (down, across)), shape=self.matrix.shape)
        result.eliminate_zeros()
        return result

    def _sparse_factor(self) -> Matrix:
        import qdldl

        try:
            lower, pivots, order = qdldl.Solver(sp.csc_matrix(self._correlation)).factors()
        except RuntimeError:
            raise InputError("cov is not positive definite: it is singular") from None
        if pivots.min() <= 1e-14:
            raise InputError(f"cov is not positive definite, at row {order[pivots.argmin()]}")
        factor = (lower + sp.eye_array(len(order))) @ sp.diags_array(np.sqrt(pivots))
        back = np.argsort(order)
        return sp.csr_array(sp.csr_array(factor)[back][:, back])


def _cholesky(blocks: Array, rows: Indices) -> Array:
    try:
        factors = np.linalg.cholesky(blocks)
        if np.einsum("kii->ki", factors).min() > 1e-7:
            return np.asarray(factors, dtype=float)
    except np.linalg.LinAlgError:
        pass
    worst = np.linalg.eigvalsh(blocks)[:, 0].argmin()
    raise InputError(f"cov is not positive definite, in the block of rows {listing(rows[worst])}")
