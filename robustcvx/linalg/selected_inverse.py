"""Chosen entries of the inverse of a sparse positive definite matrix."""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg.lapack import dtrtri

from robustcvx.arrays import Array, Matrix


class SparseInverse:
    """N⁻¹ as an operator, and its entries wherever `pattern` has one.

    The entries come from Takahashi's recurrence on the LDLᵀ factor, at about the cost of the
    factorisation. `pattern` must hold every entry of N, and defaults to N's own.

    Examples
    --------
    >>> N = sparse.csr_array([[2.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]])
    >>> 4 * SparseInverse(N).entries().toarray()
    array([[3., 2., 0.],
           [2., 4., 2.],
           [0., 2., 3.]])
    """

    def __init__(self, matrix: Matrix, pattern: Matrix = None) -> None:
        self._upper = sparse.triu(matrix, format="csc")
        self._upper.sort_indices()
        if pattern is not None:
            # Stored zeros make the factor's structure cover the entries that are asked for.
            wide = sparse.triu(pattern, format="csc").astype(np.float64)
            wide.sort_indices()
            wide.data[:] = 0
            wide.data[np.searchsorted(_keys(wide), _keys(self._upper))] = self._upper.data
            self._upper = wide
        if not matrix.shape[0]:
            return
        try:
            self._factor = qdldl.Solver(self._upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("the matrix is singular") from error

    def solve(self, right: Array) -> Array:
        """N⁻¹ times a vector or the columns of a matrix."""
        if not len(right):
            return np.zeros(right.shape)
        if right.ndim == 1:
            return self._factor.solve(right)
        result = np.empty(right.shape, order="F")
        for column in range(right.shape[1]):
            result[:, column] = self._factor.solve(np.ascontiguousarray(right[:, column]))
        return result

    def entries(self) -> Matrix:
        """The symmetric sparse matrix that equals N⁻¹ on the pattern."""
        if not self._upper.shape[0]:
            return self._upper.tocsr()
        lower, pivots, order = self._factor.factors()
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        below, diagonal = _takahashi(lower, pivots)
        place = np.argsort(order).astype(np.int64)
        wanted = sparse.triu(self._upper, 1, format="coo")
        i, j = place[wanted.row], place[wanted.col]
        found = np.searchsorted(_keys(lower), np.minimum(i, j) * len(place) + np.maximum(i, j))
        upper = sparse.csr_array((below[found], (wanted.row, wanted.col)), shape=wanted.shape)
        return (upper + upper.T + sparse.diags_array(diagonal[place])).tocsr()


def _keys(matrix: Matrix) -> Array:
    """An increasing number for each stored entry of a CSC matrix with sorted indices."""
    size = matrix.shape[0]
    starts = np.arange(size, dtype=np.int64) * size
    return np.repeat(starts, np.diff(matrix.indptr)) + matrix.indices


def _takahashi(lower: Matrix, pivots: Array) -> tuple[Array, Array]:
    """Z = (L D Lᵀ)⁻¹ on the structure of L, and its diagonal.

    Columns with nested structure are taken together, from the root of the elimination tree down.
    Each keeps Z on its own rows as a dense front, which holds all that its children need.
    """
    size, start, rows = len(pivots), lower.indptr, lower.indices
    count = np.diff(start)
    parent = np.full(size, -1)
    parent[count > 0] = rows[start[:-1][count > 0]]
    joins_next = (parent[:-1] == np.arange(1, size)) & (count[:-1] == count[1:] + 1)
    firsts = np.flatnonzero(np.r_[True, ~joins_next])
    ends = np.r_[firsts[1:], size]
    owner = np.repeat(np.arange(len(firsts)), ends - firsts)
    above = np.where(parent[ends - 1] >= 0, owner[parent[ends - 1]], -1)
    waiting = np.bincount(above[above >= 0], minlength=len(firsts))

    below, diagonal = np.empty(len(rows)), np.empty(size)
    fronts: dict[int, tuple[Array, Array]] = {}
    for node in reversed(range(len(firsts))):
        first, end = firsts[node], ends[node]
        width, rest = end - first, rows[start[end - 1] : start[end]]
        stored = np.arange(width + len(rest)) > np.arange(width)[:, None]
        panel = np.zeros(stored.shape)
        panel[stored] = lower.data[start[first] : start[end]]
        undo = dtrtri(panel[:, :width] + np.eye(width))[0]
        front = np.empty((stored.shape[1],) * 2)
        front[:width, :width] = (undo / pivots[first:end]) @ undo.T
        if len(rest):
            parent_rows, parent_front = fronts[above[node]]
            at = np.searchsorted(parent_rows, rest)
            front[width:, width:] = parent_front.take(at, 0).take(at, 1)
            coupling = undo @ panel[:, width:]
            side = -coupling @ front[width:, width:]
            front[:width, width:], front[width:, :width] = side, side.T
            front[:width, :width] -= side @ coupling.T
            waiting[above[node]] -= 1
            if not waiting[above[node]]:
                del fronts[above[node]]
        # Rounding that is not symmetric would grow along a chain.
        front[:width, :width] = (front[:width, :width] + front[:width, :width].T) / 2
        if waiting[node]:
            fronts[node] = np.concatenate([np.arange(first, end), rest]), front
        below[start[first] : start[end]] = front[:width][stored]
        diagonal[first:end] = front.diagonal()[:width]
    return below, diagonal
