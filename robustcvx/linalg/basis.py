"""A change of unknowns x = T ξ that makes the columns well conditioned and independent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.matrices import (
    column_peaks,
    column_squares,
    gram,
    is_sparse,
    product,
    row_squares,
    scale_rows,
)
from robustcvx.linalg.normal import SparseNormal

# Columns that agree to this relative size are dependent: a few hundred roundings, no more, so
# that timestamps and powers of the calendar year keep their rank.
_RANK_TOLERANCE = 1e-13
_SUSPECT_PIVOT = 1e-7
# The most cells of suspect sparse columns that are examined as a dense block.
_MOST_CELLS = 30_000_000
_NONE = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Basis:
    """The transform T, and the columns that take part in a dependence.

    `normal` holds the normal equations of `matrix @ T` where finding T has built them.
    """

    transform: Matrix
    dependent: Indices
    normal: SparseNormal | None = None


def find_basis(matrix: Matrix, weights: Array) -> Basis:
    """Find T so that the entries of `matrix @ T` are about one, for positive row weights.

    Dense columns come out orthogonal. Sparse ones are scaled, and only those that are dense or
    nearly dependent are orthogonalised, so that sparsity is kept.
    """
    if is_sparse(matrix):
        return _sparse_basis(matrix, weights)
    with np.errstate(over="ignore", invalid="ignore"):
        transform = whitening_transform(gram(matrix, weights) / weights.sum())
    return _dense_basis(matrix, weights) if transform is None else Basis(transform, _NONE)


def whitening_transform(moments: Array) -> Array | None:
    """T with Tᵀ moments T = I, or None if the Gram matrix is too ill conditioned to tell."""
    squares = moments.diagonal()
    if not (squares.min() > 1e-200 and squares.max() < 1e200):
        return None
    scale = 1 / np.sqrt(squares)
    try:
        lower = np.linalg.cholesky(moments * scale * scale[:, None])
    except np.linalg.LinAlgError:
        return None
    inverse = dtrtri(lower.T)[0]
    return inverse * scale[:, None] if np.abs(inverse).max() < 1e4 else None


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _dense_basis(matrix: Array, weights: Array) -> Basis:
    rows, size = matrix.shape
    scale = _reciprocal(column_peaks(matrix))
    # Rank does not depend on the rows' sizes, so it is judged with all rows alike.
    level = matrix * scale
    level *= _reciprocal(np.sqrt(row_squares(level)))[:, None]
    lengths = _reciprocal(np.linalg.norm(level, axis=0))
    scale *= lengths
    level *= lengths
    _, values, right = np.linalg.svd(np.linalg.qr(level, mode="r"), full_matrices=False)
    rank = int(np.sum(values > _RANK_TOLERANCE * values[0]))
    span = np.diag(scale) if rank == size else scale[:, None] * right[:rank].T
    outside = 1 - np.sum(right[:rank] ** 2, axis=0)
    dependent = np.flatnonzero(outside > 1e-10) if rank < size else _NONE
    if rank == 0:
        return Basis(span, dependent)
    weighted = (matrix @ span) * np.sqrt(weights / weights.sum())[:, None]
    # Heavy rows first, with pivoting: Householder QR is then accurate for any row weights.
    weighted = weighted[np.argsort(-row_squares(weighted))] if rows > 1 else weighted
    upper, order = scipy.linalg.qr(weighted, mode="r", pivoting=True, overwrite_a=True)
    return Basis(span[:, order] @ dtrtri(upper[:rank])[0], dependent)


def _sparse_basis(matrix: Matrix, weights: Array) -> Basis:
    rows, size = matrix.shape
    peaks = column_peaks(matrix)
    used, empty = np.flatnonzero(peaks), np.flatnonzero(peaks == 0)
    scaling = sp.csr_array((1 / peaks[used], (used, np.arange(len(used)))), (size, len(used)))
    if not len(used):
        return Basis(scaling, empty)
    scaled = product(matrix, scaling)
    normal = SparseNormal(scaled)
    squares = row_squares(scaled)
    # Rank is best judged with all rows alike. Where they nearly are, their own weights serve, and
    # the factor can be used again for the start.
    sizes = (squares * weights)[squares > 0]
    level = weights if sizes.max() < 100 * sizes.min() else _reciprocal(squares)
    normal.factor(level)
    pivots = normal.pivots()
    filled = np.bincount(scaled.indices, minlength=len(used)) > rows / 2
    suspects = np.flatnonzero(filled | (pivots < _SUSPECT_PIVOT))
    if not len(suspects):
        return Basis(scaling, empty, normal)
    if rows * len(suspects) > _MOST_CELLS:
        mixing, involved = _drop_together(scaled, normal, level, pivots)
    else:
        mixing, involved = _orthogonalise(scaled, normal, level, suspects)
    return Basis(sp.csr_array(scaling @ mixing), np.union1d(empty, used[involved]))


def _residualise(
    matrix: Matrix, normal: SparseNormal, weights: Array, start: Array, frozen: Indices
) -> Array:
    """The combination of columns that agrees with `start` on `frozen` and is shortest."""
    combination = start.copy()
    if len(frozen) < len(start):
        for _ in range(3):
            combination -= normal.solve(matrix.T @ (weights * (matrix @ combination)))
    return combination


def _orthogonalise(
    matrix: Matrix, normal: SparseNormal, weights: Array, suspects: Indices
) -> tuple[Matrix, Indices]:
    """Replace each suspect column by what the others leave of it, or drop it if that is nothing."""
    size = matrix.shape[1]
    normal.factor(weights, frozen=suspects)
    lengths = np.sqrt(column_squares(matrix, weights))
    mixes = np.zeros((size, len(suspects)))
    mixes[suspects, np.arange(len(suspects))] = 1
    for mix in mixes.T:
        mix[:] = _residualise(matrix, normal, weights, mix, suspects)
        mix /= np.linalg.norm(mix * lengths)
    left = scale_rows(matrix, np.sqrt(weights)) @ mixes
    upper, order = scipy.linalg.qr(left, mode="r", pivoting=True, overwrite_a=True)
    rank = int(np.sum(np.abs(upper.diagonal()) > 10 * _RANK_TOLERANCE))
    kept = mixes[:, order[:rank]] @ np.linalg.inv(upper[:rank, :rank])
    null = np.abs(mixes[:, order[rank:]] - kept @ upper[:rank, rank:]) * lengths[:, None]
    involved = np.flatnonzero((null > 1e-7 * null.max(axis=0)).any(axis=1))
    kept /= np.abs(matrix @ kept).max(axis=0)
    return sp.hstack([_without(size, suspects), sp.csr_array(kept)], format="csr"), involved


def _drop_together(
    matrix: Matrix, normal: SparseNormal, weights: Array, pivots: Array
) -> tuple[Matrix, Indices]:
    """Test very many suspects by one random combination, and drop all of them or none."""
    size = matrix.shape[1]
    suspects = np.flatnonzero(pivots < _SUSPECT_PIVOT)
    normal.factor(weights, frozen=suspects)
    mix = np.zeros(size)
    mix[suspects] = np.random.default_rng(0).uniform(1, 2, len(suspects))
    mix = _residualise(matrix, normal, weights, mix, suspects)
    if np.abs(matrix @ mix).max() > 1e-10 * np.abs(mix).max():
        return _without(size, _NONE), _NONE
    return _without(size, suspects), np.flatnonzero(np.abs(mix) > 1e-7)


def _without(size: int, columns: Indices) -> Matrix:
    return sp.eye_array(size, format="csc")[:, np.setdiff1d(np.arange(size), columns)]
