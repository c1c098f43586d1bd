"""A fit's independent rows, in unknowns that are well conditioned and free of equalities."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from robustcvx.aggregation.rows import multiply
from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.errors import InputError
from robustcvx.inference.covariance import (
    DENSE_UNKNOWNS,
    ParameterCovariance,
    check_sparsity,
    covariance_of,
)
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import (
    BLOCK_CELLS,
    as_dense,
    column_peaks,
    gram,
    is_sparse,
    product,
    row_squares,
    scale_rows,
)

# Up to this many cells G is held whole, and dense.
_DENSE_CELLS = 2_000_000
_MOST_CELLS = 50_000_000


class WeightedRows:
    """Rows G = matrix @ inner with weights. A tall dense G is formed only a block at a time."""

    def __init__(self, matrix: Matrix, inner: Matrix, weights: Array) -> None:
        self.matrix, self._inner, self.weights = matrix, inner, weights

    @cached_property
    def G(self) -> Matrix:
        return product(self.matrix, self._inner)

    @property
    def _is_tall(self) -> bool:
        return not is_sparse(self.matrix) and self.matrix.size > _DENSE_CELLS

    def take(self, rows: Indices | slice) -> Matrix:
        """Some rows of G."""
        return multiply(self.matrix[rows], self._inner) if self._is_tall else self.G[rows]

    def _each_block(
        self, work: Callable[[Any, Array], Array], rows: Indices | None = None
    ) -> list[Array]:
        """`work(places, G[places])` for all rows, or these, in pieces that stay in the cache."""
        count, size = self.matrix.shape
        step = max(BLOCK_CELLS // size, 8 * size)
        cuts = (slice(k, k + step) for k in range(0, count if rows is None else len(rows), step))
        pieces = (cut if rows is None else rows[cut] for cut in cuts)
        return [work(places, self.take(places)) for places in pieces]

    def times(self, move: Array) -> Array:
        """G move."""
        return self.matrix @ (self._inner @ move) if self._is_tall else self.G @ move

    def adjoint(self, values: Array) -> Array:
        """Gᵀ diag(weights) values."""
        weighted = self.weights * values
        return weighted @ self.matrix @ self._inner if self._is_tall else self.G.T @ weighted

    def gram(self, factors: Array) -> Matrix:
        """Gᵀ diag(weights · factors) G."""
        weighted = self.weights * factors
        if not self._is_tall:
            return normal_matrix(self.G, weighted)
        rows = np.flatnonzero(weighted) if 2 * np.count_nonzero(weighted) < len(weighted) else None
        parts = self._each_block(lambda places, G: normal_matrix(G, weighted[places]), rows)
        return sum(parts, np.zeros((self._inner.shape[1],) * 2))

    def variances(self, covariance: ParameterCovariance) -> Array:
        """The variance of each row's fitted value."""
        if not self._is_tall:
            return covariance.variances(self.G)
        return np.concatenate(self._each_block(lambda _, G: covariance.variances(G)))


class PreconditionedDesign(WeightedRows):
    """G = A @ transform, of full column rank, where x moves by transform @ ξ.

    All variances are formed in ξ and carried back, so the condition of A is never squared.
    """

    def __init__(self, matrix: Matrix, weights: Array, equalities: Matrix = None) -> None:
        count, size = matrix.shape
        if size <= DENSE_UNKNOWNS and count * size <= _DENSE_CELLS:
            matrix = as_dense(matrix)
        self._free = None if equalities is None else _free_directions(equalities, matrix)
        matrix = matrix if self._free is None else product(matrix, self._free)
        inner, self._dependent = np.zeros((0, 0)), np.zeros(0, dtype=np.intp)
        if matrix.shape[1]:
            basis = find_basis(matrix, weights)
            inner, self._dependent = basis.transform, basis.dependent
        super().__init__(matrix, inner, weights)
        self.transform = inner if self._free is None else product(self._free, inner)
        self.count, self.rank = float(weights.sum()), int(inner.shape[1])
        self.spare = self.count - self.rank

    def gram(self, factors: Array) -> Matrix:
        if not self._is_tall:
            return super().gram(factors)
        # Dense columns were made orthogonal, so what all rows share takes no pass over them.
        shared = max(float(factors.min()), 0.0)
        return shared * self.count * np.eye(self.rank) + super().gram(factors - shared)

    @cached_property
    def inverse_gram(self) -> ParameterCovariance:
        """(GᵀWG)⁻¹."""
        return covariance_of(self.gram(np.ones(len(self.weights))))

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        if self._is_tall:
            squares = np.concatenate(self._each_block(lambda _, G: row_squares(G)))
            return np.minimum(self.weights * squares / self.count, 1.0)
        return np.clip(self.weights * self.variances(self.inverse_gram), 0.0, 1.0)

    @property
    def has_dependent_columns(self) -> bool:
        return bool(len(self._dependent))

    def undetermined(self, rows: Matrix) -> Mask:
        """For which rows the data do not determine row @ x."""
        if not len(self._dependent):
            return np.zeros(rows.shape[0], dtype=bool)
        rows = rows if self._free is None else rows @ self._free
        return np.abs(rows @ self._null) > 1e-7 * (abs(rows) @ np.abs(self._null))

    @cached_property
    def _null(self) -> Array:
        """One direction, in general position, along which the fitted values stay as they are."""
        columns, peaks = self._dependent, column_peaks(self.matrix)
        start = np.zeros(len(peaks))
        start[columns] = np.random.default_rng(0).uniform(1, 2, len(columns))
        start /= np.where(peaks > 0, peaks, 1.0)
        for _ in range(3):
            start -= self._inner @ self.inverse_gram.solve(self.adjoint(self.matrix @ start))
        null = np.zeros(len(peaks))
        null[columns] = start[columns]
        return null


def _free_directions(equalities: Matrix, matrix: Matrix) -> Matrix:
    """A sparse basis of the directions that keep the equalities, by eliminating unknowns."""
    size, rows = matrix.shape[1], sp.csr_array(equalities)
    rows.eliminate_zeros()
    single = np.diff(rows.indptr) == 1
    is_free = np.ones(size, dtype=bool)
    is_free[rows[single].indices] = False
    rows = rows[~single]
    linked: Indices = np.intersect1d(rows.indices, np.flatnonzero(is_free))
    directions = sp.eye_array(size, format="csr")
    if len(linked):
        if rows.shape[0] * len(linked) > _MOST_CELLS:
            raise InputError(
                f"{rows.shape[0]} equalities on {len(linked)} unknowns are too many for a "
                "formula; use kind='bootstrap'"
            )
        peaks = column_peaks(matrix)[linked]
        units = 1 / np.where(peaks > 0, peaks, 1.0)
        block = rows[:, linked].toarray() * units
        lengths = np.abs(block).max(axis=1)
        block = scale_rows(block[lengths > 0], 1 / lengths[lengths > 0])
        upper, order = scipy.linalg.qr(block, mode="r", pivoting=True)
        rank = int(np.sum(np.abs(upper.diagonal()) > 1e-13))
        bound, rest = order[:rank], order[rank:]
        follow = -scipy.linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
        cells = sp.coo_array(follow * units[bound, None] / units[rest])
        places = linked[bound][cells.row], linked[rest][cells.col]
        directions = directions + sp.csr_array((cells.data, places), shape=(size, size))
        is_free[linked[bound]] = False
    free = sp.csr_array(directions[:, np.flatnonzero(is_free)])
    return free if is_sparse(matrix) else free.toarray()


def normal_matrix(G: Matrix, weights: Array) -> Matrix:
    """Gᵀ diag(weights) G."""
    check_sparsity(G)
    # A redescending loss curves downwards in places.
    if is_sparse(G) or weights.min(initial=0.0) < 0:
        return G.T @ scale_rows(G, weights)
    return gram(G, weights)
