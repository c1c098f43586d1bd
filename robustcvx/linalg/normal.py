"""The weighted normal equations GᵀDG v = g, factored again and again for changing D."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrs

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import SolverError
from robustcvx.linalg.matrices import gram, is_sparse, row_squares, scale_rows
from robustcvx.linalg.sparse_factor import sparse_factor

# Relative additions to the diagonal, tried in turn until the matrix factors.
_SHIFTS = (1e-15, 1e-13, 1e-10, 1e-7, 1e-3)
_TINY = 1e-300
_SAFE_PIVOT = 1e-10
# Above this many products, a table of them would outweigh the matrix.
_MOST_PAIRS = 20_000_000


class Normal(ABC):
    """Factors GᵀDG and solves with it. A singular matrix is regularised, never refused."""

    @abstractmethod
    def factor(self, weights: Array) -> None:
        """Factor Gᵀ diag(weights) G, for weights ≥ 0."""

    @abstractmethod
    def solve(self, rhs: Array) -> Array:
        """Solve with the latest factor, for one right-hand side."""


def normal_equations(matrix: Matrix, dense_width: int = 0) -> Normal:
    """The normal equations of `matrix`, dense or sparse as it is, but for its first columns."""
    if dense_width and is_sparse(matrix):
        return SchurNormal(matrix[:, :dense_width].toarray(), matrix[:, dense_width:])
    return SparseNormal(matrix) if is_sparse(matrix) and matrix.shape[1] else DenseNormal(matrix)


def regularised_cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor of a semidefinite matrix, whose diagonal is raised in place."""
    diagonal = np.einsum("ii->i", matrix)
    original = diagonal.copy()
    if not original.all():
        original[original == 0] = original.max() or 1.0
    for shift in _SHIFTS:
        diagonal[:] = original * (1 + shift) + _TINY
        try:
            return np.asarray(np.linalg.cholesky(matrix), dtype=float)
        except np.linalg.LinAlgError:
            continue
    raise SolverError("the normal equations could not be factored")


def cholesky_solve(lower: Array, rhs: Array) -> Array:
    """Solve L Lᵀ v = rhs."""
    return dpotrs(lower.T, rhs)[0] if len(rhs) else rhs


class DenseNormal(Normal):
    """A dense Cholesky factor; or a QR factor, where the weights differ too much for that."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix if matrix.shape[1] else np.zeros(matrix.shape)

    def factor(self, weights: Array) -> None:
        moments = gram(self._matrix, weights)
        self._lower, self._order = regularised_cholesky(moments), None
        if (self._lower.diagonal() ** 2 < _SAFE_PIVOT * moments.diagonal()).any():
            # Heavy rows first, with pivoting: the light rows' directions then keep their digits.
            rows = self._matrix * np.sqrt(weights)[:, None]
            rows = np.vstack(
                [rows[np.argsort(-row_squares(rows))], np.diag(np.sqrt(moments.diagonal()) * 1e-14)]
            )
            upper, self._order = scipy.linalg.qr(
                rows, mode="r", pivoting=True, overwrite_a=True, check_finite=False
            )
            self._lower = upper[: len(moments)].T.copy()

    def solve(self, rhs: Array) -> Array:
        if self._order is None:
            return cholesky_solve(self._lower, rhs)
        solution = np.empty(len(rhs))
        solution[self._order] = cholesky_solve(self._lower, rhs[self._order])
        return solution


class SparseNormal(Normal):
    """A sparse factor on a fixed pattern. Dense rows stay out of it, as a low-rank update."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._weights, self._is_plain = np.zeros(0), False
        size = matrix.shape[1]
        counts = np.diff(matrix.indptr)
        long = np.flatnonzero(counts > max(200, 5 * np.sqrt(size)))
        several = np.flatnonzero(counts > 8)
        if 0 < len(several) <= 300 and (counts[several] ** 2.0).sum() > 50 * size >= 20_000:
            # Shorter rows fill the factor too, where they overlap enough.
            long = several
        self._long = long if len(long) <= size // 4 else long[:0]
        self._short = matrix
        if len(self._long):
            keep = np.ones(len(counts))
            keep[self._long] = 0
            self._short = scale_rows(matrix, keep).copy()
            self._short.eliminate_zeros()
            self._long_rows = matrix[self._long].toarray()
        self._keys, self._table = _pattern(self._short)
        self._diagonal = np.searchsorted(self._keys, np.arange(size) * (size + 1))
        self._factor = sparse_factor(self._keys % size, self._keys // size, size)

    def factor(self, weights: Array, *, frozen: Indices | None = None) -> None:
        """Factor the matrix. The unknowns in `frozen` come out as zero in every solve."""
        if frozen is None and self._is_plain and np.array_equal(weights, self._weights):
            return
        self._weights, self._is_plain = weights.copy(), frozen is None
        values = self._values(weights)
        diagonal = values[self._diagonal]
        self._scale = diagonal.copy()
        if len(self._long):
            self._scale += weights[self._long] @ self._long_rows**2
        empty = self._scale == 0
        self._scale[empty] = diagonal[empty] = self._scale.max() or 1.0
        if frozen is not None:
            diagonal[frozen] = self._scale[frozen] * 1e60
        # The low-rank update cancels digits in proportion to the sparse part's condition.
        for shift in _SHIFTS[2:] if len(self._long) else _SHIFTS:
            values[self._diagonal] = diagonal + shift * self._scale
            if self._factor.update(values):
                break
        else:
            raise SolverError("the normal equations could not be factored")
        if len(self._long):
            self._update = self._long_rows * np.sqrt(weights[self._long])[:, None]
            self._solved = np.array([self._factor.solve(row) for row in self._update])
            small = self._solved @ self._update.T + np.eye(len(self._long))
            self._small = regularised_cholesky(small)

    def pivots(self) -> Array:
        """Each unknown's pivot over its diagonal entry: near zero where it depends on others."""
        return self._factor.pivots() / self._scale

    def solve(self, rhs: Array) -> Array:
        return self._conjugate_gradients(rhs) if len(self._long) else self._factor.solve(rhs)

    def _values(self, weights: Array) -> Array:
        if self._table is not None:
            return self._table @ weights
        upper = sp.triu(self._short.T @ scale_rows(self._short, weights), format="coo")
        values = np.zeros(len(self._keys))
        keys = upper.col.astype(np.int64) * upper.shape[0] + upper.row
        values[np.searchsorted(self._keys, keys)] = upper.data
        return values

    def _woodbury(self, rhs: Array) -> Array:
        first = self._factor.solve(rhs)
        return first - cholesky_solve(self._small, self._update @ first) @ self._solved

    def _conjugate_gradients(self, rhs: Array) -> Array:
        solution, left = np.zeros_like(rhs), rhs.copy()
        direction = guess = self._woodbury(left)
        energy = first_energy = left @ guess
        for _ in range(20):
            image = self._matrix.T @ (self._weights * (self._matrix @ direction))
            image += _SHIFTS[0] * self._scale * direction
            curvature = direction @ image
            if not (energy > 1e-26 * first_energy and curvature > 0):
                break
            solution += energy / curvature * direction
            left -= energy / curvature * image
            guess = self._woodbury(left)
            energy, previous = left @ guess, energy
            direction = guess + energy / previous * direction
        return solution


class SchurNormal(Normal):
    """For [G E], with a few dense columns G and many sparse ones E, which are eliminated.

    That leaves the Gram matrix of G − E Y, where Y fits G by E in weighted least squares. Formed
    so, and not as a difference of two Gram matrices, it suffers no cancellation.
    """

    def __init__(self, dense: Array, sparse: Matrix) -> None:
        self._dense, self._sparse, self._inner = dense, sparse, SparseNormal(sparse)

    def factor(self, weights: Array) -> None:
        self._inner.factor(weights)
        moments = scale_rows(self._sparse, weights).T @ self._dense
        self._fits = np.column_stack([self._inner.solve(column) for column in moments.T])
        self._outer = DenseNormal(self._dense - self._sparse @ self._fits)
        self._outer.factor(weights)

    def solve(self, rhs: Array) -> Array:
        first, last = np.split(rhs, [self._dense.shape[1]])
        leading = self._outer.solve(first - last @ self._fits)
        return np.concatenate([leading, self._inner.solve(last) - self._fits @ leading])


def _pattern(matrix: Matrix) -> tuple[Indices, Matrix | None]:
    """The upper triangle's cells as sorted keys, and the table that maps weights to them."""
    rows, size = matrix.shape
    counts = np.diff(matrix.indptr).astype(np.int64)
    diagonal = np.arange(size, dtype=np.int64) * (size + 1)
    pairs = counts * (counts + 1) // 2
    if pairs.sum() > _MOST_PAIRS:
        ones = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        upper = sp.triu(ones.T @ ones, 1, format="coo")
        return np.sort(np.r_[upper.col.astype(np.int64) * size + upper.row, diagonal]), None
    # Each stored entry pairs with itself and with those after it in its row.
    entries = np.arange(matrix.nnz)
    partners = np.repeat(matrix.indptr[1:], counts) - entries
    first = np.repeat(entries, partners)
    second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    one, other = matrix.indices[first].astype(np.int64), matrix.indices[second].astype(np.int64)
    # Most pairs of short rows lie on the diagonal, and need no sorting.
    apart = np.flatnonzero(one != other)
    cells = np.maximum(one[apart], other[apart]) * size + np.minimum(one[apart], other[apart])
    keys, found = np.unique(np.concatenate([diagonal, cells]), return_inverse=True)
    places = found[one]
    places[apart] = found[size:]
    table = matrix.data[first] * matrix.data[second], places, np.r_[0, pairs.cumsum()]
    return keys, sp.csc_array(table, shape=(len(keys), rows))
