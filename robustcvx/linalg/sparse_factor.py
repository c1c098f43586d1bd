"""Sparse Cholesky factors on a fixed pattern: QDLDL, or CHOLMOD where the extra is installed."""

from __future__ import annotations

import threading
from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices

# Below this many unknowns QDLDL is as fast, and spares the import.
_CHOLMOD_FROM = 2_000
_cholmod_options = threading.Lock()


class SparseFactor(Protocol):
    """A factor of a symmetric positive definite matrix whose pattern never changes."""

    def update(self, values: Array) -> bool:
        """Factor the matrix with these upper-triangle values. False if it is not definite."""

    def solve(self, rhs: Array) -> Array:
        """Solve with the latest factor."""

    def pivots(self) -> Array:
        """The D of L D Lᵀ, in the order of the unknowns."""


def sparse_factor(rows: Indices, columns: Indices, size: int) -> SparseFactor:
    """A factor for the upper-triangle cells (rows, columns), given sorted by column, then row."""
    if size >= _CHOLMOD_FROM and find_spec("cvxopt") is not None:
        return Cholmod(rows, columns, size)
    return Qdldl(rows, columns, size)


class Qdldl:
    """The LDLᵀ code that comes with OSQP."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._upper = sp.csc_matrix((np.ones(len(rows)), rows, starts), shape=(size, size))
        self._diagonal = starts[1:] - 1
        self._solver: Any = None

    def update(self, values: Array) -> bool:
        import qdldl

        self._upper.data[:] = values
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except RuntimeError:
            return False
        # A refactorisation stops at a zero pivot without a word, so try the factor out.
        probe = np.sqrt(values[self._diagonal]) * np.cos(np.arange(len(self._diagonal)))
        solved = self.solve(probe)
        image = self._upper @ solved + self._upper.T @ solved - values[self._diagonal] * solved
        miss = np.abs(image - probe) / np.sqrt(values[self._diagonal])
        reach = np.abs(solved * np.sqrt(values[self._diagonal])).max()
        return bool(probe @ solved > 0 and miss.max() <= 1e-9 * reach)

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)

    def pivots(self) -> Array:
        _, diagonal, order = self._solver.factors()
        pivots = np.empty(len(order))
        pivots[order] = diagonal
        return pivots


class Cholmod:
    """SuiteSparse's Cholesky, through CVXOPT: supernodal, or LDLᵀ where there is little fill."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        import cvxopt
        import cvxopt.cholmod

        self._dense, self._cholmod, self._size = cvxopt.matrix, cvxopt.cholmod, size

        def pattern(*cells: Indices) -> Any:
            as_index = [cvxopt.matrix(index.astype(np.int64)) for index in cells]
            return cvxopt.spmatrix(1.0, *as_index, (size, size))

        # CVXOPT fills a column in a time that grows as its length squared, so long ones go as rows.
        long = np.bincount(columns)[columns] > np.bincount(rows)[rows]
        self._upper = pattern(rows[~long], columns[~long]) + pattern(columns[long], rows[long]).T
        # The options are a global of CVXOPT's, so the caller's are put back.
        with _cholmod_options:
            theirs = self._cholmod.options
            self._cholmod.options = {"supernodal": 1}
            try:
                self._factor = self._cholmod.symbolic(self._upper, uplo="U")
            finally:
                self._cholmod.options = theirs
        self._is_supernodal: bool | None = None

    def update(self, values: Array) -> bool:
        self._upper.V = self._dense(values)
        try:
            self._cholmod.numeric(self._upper, self._factor)
        except ArithmeticError:
            return False
        if self._is_supernodal is None:
            self._is_supernodal = self._root_diagonal() is not None
        # LDLᵀ goes on past a negative pivot.
        return self._is_supernodal or bool((self._ordered_pivots() > 0).all())

    def solve(self, rhs: Array) -> Array:
        return self._apply(rhs, 0)

    def pivots(self) -> Array:
        # System 8 undoes the fill-reducing permutation.
        return self._apply(self._ordered_pivots(), 8)

    def _ordered_pivots(self) -> Array:
        root = self._root_diagonal()
        # System 6 divides by D.
        return 1 / self._apply(np.ones(self._size), 6) if root is None else root**2

    def _root_diagonal(self) -> Array | None:
        """The diagonal of L, which CVXOPT gives only of a supernodal factor."""
        try:
            return np.asarray(self._cholmod.diag(self._factor)).ravel()
        except ValueError:
            return None

    def _apply(self, vector: Array, system: int) -> Array:
        result = self._dense(np.ascontiguousarray(vector))
        self._cholmod.solve(self._factor, result, sys=system)
        return np.asarray(result).ravel()
