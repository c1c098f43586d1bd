"""A fit's independent rows, in unknowns that are well conditioned and free of equalities."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.errors import InputError
from robustcvx.inference.spread import DENSE_UNKNOWNS, Spread, spread_of
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import as_dense, column_peaks, is_sparse, product, scale_rows

_DENSE_CELLS = 2_000_000
_MOST_CELLS = 50_000_000


class Frame:
    """G = matrix @ transform, of full column rank, where x moves by transform @ ξ.

    All variances are formed in ξ and carried back, so the condition of A is never squared.
    """

    def __init__(self, matrix: Matrix, weights: Array, equalities: Matrix = None) -> None:
        count, size = matrix.shape
        if size <= DENSE_UNKNOWNS and count * size <= _DENSE_CELLS:
            matrix = as_dense(matrix)
        self.weights, self.count = weights, float(weights.sum())
        self._free = None if equalities is None else _free_directions(equalities, matrix)
        self.matrix = matrix if self._free is None else product(matrix, self._free)
        transform, self._dependent = np.zeros((0, 0)), np.zeros(0, dtype=np.intp)
        if self.matrix.shape[1]:
            basis = find_basis(self.matrix, weights)
            transform, self._dependent = basis.transform, basis.dependent
        self.G, self._inner = product(self.matrix, transform), transform
        self.transform = transform if self._free is None else product(self._free, transform)
        self.rank: int = self.G.shape[1]
        self.spare = self.count - self.rank

    @cached_property
    def plain(self) -> Spread:
        """(GᵀWG)⁻¹."""
        return spread_of(self.G, self.weights)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix."""
        return np.clip(self.weights * self.plain.variances(self.G), 0.0, 1.0)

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
            pull = self.G.T @ (self.weights * (self.matrix @ start))
            start -= self._inner @ self.plain.solve(pull)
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
