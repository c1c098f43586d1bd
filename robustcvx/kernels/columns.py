"""The lasso on a quadratic model: coordinate descent, and exact steps on its support.

Coordinate descent (Friedman, Hastie, Höfling and Tibshirani, 2007, "Pathwise coordinate
optimization", Annals of Applied Statistics 1, 302–332) finds the nonzero coefficients quickly, but
gains digits slowly where their columns are nearly dependent. With the signs held, the model is a
quadratic, which one Cholesky factor minimises (Wen, Yin, Goldfarb and Zhang, 2010, "A fast
algorithm for sparse reconstruction based on shrinkage, subspace optimization, and continuation",
SIAM Journal on Scientific Computing 32, 1832–1857).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.kernels.loading import available, compiled
from robustcvx.linalg.matrices import column_squares, gram, is_sparse

# A factor of n columns costs about as much as n over this many sweeps.
_SWEEPS_PER_FACTOR = 8
_LEAST_SWEEPS, _MOST_SWEEPS = 15, 500
_MOST_FACTORS = 30
# A larger support is left to coordinate descent alone.
_MOST_FACTORED = 3000
# Added to the unit diagonal. Where columns are dependent, the step then follows the dependence
# until a coefficient reaches zero.
_REGULARISATION = 1e-11


def take_columns(matrix: Matrix, columns: Indices) -> Matrix:
    """Some columns of an array or a CSC matrix, stored column by column."""
    if is_sparse(matrix) or not (available() and len(columns) and matrix.flags.aligned):
        return matrix[:, columns]
    if not 0 <= columns.min() <= columns.max() < matrix.shape[1]:
        raise IndexError("no such column")
    copy = np.empty((len(columns), len(matrix)))
    compiled("_columns").copy_columns(matrix, np.ascontiguousarray(columns, dtype=np.intp), copy)
    return copy.T


@dataclass(frozen=True, eq=False)
class PenalisedColumns:
    """Columns from `take_columns`, their rows' weights, and Σ lassoⱼ|xⱼ| + ridgeⱼ xⱼ²/2."""

    A: Matrix
    weights: Array
    lasso: Array
    ridge: Array

    @cached_property
    def lengths(self) -> Array:
        return np.sqrt(column_squares(self.A, self.weights))

    @cached_property
    def _storage(self) -> tuple[Array, Indices, Indices | None]:
        A = self.A
        if is_sparse(A):
            A = sp.csc_array(A)
            return A.data, A.indptr.astype(np.intp), A.indices.astype(np.intp)
        return A.ravel(order="F"), np.arange(A.shape[1] + 1) * len(A), None

    def minimise_model(
        self, x: Array, gradient: Array, curvatures: Array, target: float
    ) -> tuple[Array, Array, float]:
        """The step s from x that minimises ½ fᵀ diag(curvatures) f − gradientᵀs + penalty(x + s).

        Returns s, f = A s, and the largest miss of a column's condition over the column's length.
        That is within `target`, unless this seems out of reach.
        """
        rows, size = self.A.shape
        vectors = [np.ascontiguousarray(v, float) for v in (gradient, x, self.lasso, self.ridge)]
        if curvatures.shape != (rows,) or any(vector.shape != (size,) for vector in vectors):
            raise ValueError("the model does not match the columns")
        step, change = np.zeros(size), np.zeros(rows)
        model = compiled("_columns").Model(
            *self._storage, self.lengths, curvatures, *vectors, step, change
        )
        for turn in range(_MOST_FACTORS):
            support = np.count_nonzero(x + step)
            sweeps = _LEAST_SWEEPS + support // _SWEEPS_PER_FACTOR
            if is_sparse(self.A):
                sweeps += int(support**3 / (100 * self.A.nnz + 1))
            miss = model.descend(target, min(sweeps, _MOST_SWEEPS))
            if not miss > target or (turn and support > _MOST_FACTORED):
                break
            self._minimise_on_support(x, gradient, curvatures, step, change)
        return step, change, miss

    def _minimise_on_support(
        self, x: Array, gradient: Array, curvatures: Array, step: Array, change: Array
    ) -> None:
        support = np.flatnonzero(x + step)
        if not 0 < len(support) <= _MOST_FACTORED:
            return
        A, values = take_columns(self.A, support), (x + step)[support]
        lasso, ridge = self.lasso[support], self.ridge[support]
        hessian = _weighted_gram(A, curvatures)
        scales = 1 / np.sqrt(hessian.diagonal() + ridge)
        hessian *= scales * scales[:, None]
        np.fill_diagonal(hessian, 1 + _REGULARISATION)
        lower, failure = dpotrf(hessian.T, lower=True, overwrite_a=True)
        if failure:
            return
        slopes = gradient[support] - (curvatures * change) @ A
        slopes -= lasso * np.sign(values) + ridge * values
        held = np.where(lasso > 0, values / scales, np.inf)
        moves = compiled("_columns").minimise_within_signs(lower.T, slopes * scales, held)
        step[support] = np.where(moves == -held, -x[support], step[support] + moves * scales)
        change += A @ (moves * scales)


def _weighted_gram(A: Any, weights: Array) -> Array:
    return (A.T @ A.multiply(weights[:, None])).toarray() if is_sparse(A) else gram(A, weights)
