"""Sparse Cholesky factors on a fixed pattern: QDLDL, or CHOLMOD where the extra is installed."""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices

# Below this many unknowns QDLDL is as fast, and spares the import.
_CHOLMOD_FROM = 2_000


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
    """SuiteSparse's supernodal Cholesky, through CVXOPT."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        import cvxopt
        import cvxopt.cholmod

        self._dense, self._cholmod, self._size = cvxopt.matrix, cvxopt.cholmod, size
        as_index = [cvxopt.matrix(index.astype(np.int64)) for index in (rows, columns)]
        self._upper = cvxopt.spmatrix(1.0, *as_index, (size, size))
        self._factor = self._cholmod.symbolic(self._upper, uplo="U")

    def update(self, values: Array) -> bool:
        self._upper.V = self._dense(values)
        try:
            self._cholmod.numeric(self._upper, self._factor)
        except ArithmeticError:
            return False
        return True

    def solve(self, rhs: Array) -> Array:
        return self._apply(rhs, 0)

    def pivots(self) -> Array:
        # System 8 undoes the fill-reducing permutation.
        return self._apply(np.asarray(self._cholmod.diag(self._factor)).ravel() ** 2, 8)

    def _apply(self, vector: Array, system: int) -> Array:
        result = self._dense(np.ascontiguousarray(vector))
        self._cholmod.solve(self._factor, result, sys=system)
        return np.asarray(result).ravel()
