"""The covariance H⁻¹ or H⁻¹ J H⁻¹ of well-conditioned unknowns, dense or sparse."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import as_dense, is_sparse

#: Up to this many unknowns, the covariance is held whole.
DENSE_UNKNOWNS = 500
_BLOCK_CELLS = 1 << 21
_MOST_ROOT_UNKNOWNS = 5000
_FEW_SOLVES = 300
_MOST_ENTRIES = 50_000_000


class Singular(InputError):
    """The rows that carry curvature do not determine every unknown."""

    def __init__(self) -> None:
        super().__init__(
            "too few rows lie near the fit to determine every coefficient's standard error this "
            "way; use kind='classical' or kind='bootstrap'"
        )


class ParameterCovariance(ABC):
    """V = H⁻¹ J H⁻¹, where J is the `meat`, or SᵀS for the clusters' `scores` S, or else H."""

    _meat: Matrix = None
    _scores: Matrix = None

    def root(self, right: Array) -> Array:
        """R right, where Rᵀ R = V. For clusters, R has a row for each."""
        if self._scores is not None:
            return self._scores @ self.solve(right)
        if len(right) > _MOST_ROOT_UNKNOWNS:
            raise InputError(f"{len(right)} unknowns are too many for this; use kind='bootstrap'")
        return np.linalg.cholesky(as_dense(self._meat)).T @ self.solve(right)

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """H⁻¹ right."""

    @abstractmethod
    def times(self, right: Array) -> Array:
        """V right."""

    @abstractmethod
    def variances(self, rows: Matrix) -> Array:
        """The diagonal of rows V rowsᵀ."""


def covariance_of(H: Matrix, meat: Matrix = None, *, scores: Matrix = None) -> ParameterCovariance:
    """The covariance, in the form that suits H's size."""
    if is_sparse(H) and H.shape[0] > DENSE_UNKNOWNS:
        return SparseCovariance(H, meat, scores)
    return DenseCovariance(H, meat, scores)


def _blocks(rows: Matrix, width: int) -> Iterator[Matrix]:
    step = max(_BLOCK_CELLS // max(width, 1), 1)
    return (rows[first : first + step] for first in range(0, rows.shape[0], step))


class DenseCovariance(ParameterCovariance):
    """Held whole."""

    def __init__(self, H: Matrix, meat: Matrix = None, scores: Matrix = None) -> None:
        is_orthonormal, H = not is_sparse(H), as_dense(H)
        meat = meat if scores is None else scores.T @ scores
        self._meat, self._scores = H if meat is None else as_dense(meat), scores
        try:
            self._lower = np.linalg.cholesky(H)
        except np.linalg.LinAlgError:
            raise Singular from None
        # Among orthonormal columns, a small pivot is small against all the others.
        sizes = H.diagonal().max(initial=0.0) if is_orthonormal else H.diagonal()
        if (self._lower.diagonal() ** 2 < 1e-13 * sizes).any():
            raise Singular
        self._V = self.solve(np.eye(len(H)))
        if meat is not None:
            self._V = self._V @ self._meat @ self._V

    def solve(self, right: Array) -> Array:
        return cho_solve((self._lower, True), right) if len(right) else right

    def times(self, right: Array) -> Array:
        return self._V @ right

    def variances(self, rows: Matrix) -> Array:
        V = self._V
        parts = [
            (block * (block @ V)).sum(axis=1) if is_sparse(block) else np.vecdot(block, block @ V)
            for block in _blocks(rows, len(V))
        ]
        return np.concatenate(parts)


class SparseCovariance(ParameterCovariance):
    """Held as a sparse factor of H. Variances come from selected entries of its inverse."""

    def __init__(self, H: Matrix, meat: Matrix, scores: Matrix) -> None:
        # Imported here to keep qdldl out of the package's start-up.
        from robustcvx.linalg.selected_inverse import SparseInverse

        self._invert, self._H, self._scores = SparseInverse, sp.csr_array(H), scores
        self._meat = self._H if meat is None else sp.csr_array(meat)
        if self._H.diagonal().min() <= 0:
            raise Singular
        try:
            self._inverse = SparseInverse(self._H)
        except np.linalg.LinAlgError:
            raise Singular from None
        probe = np.cos(np.arange(H.shape[0]))
        if not np.abs(self.solve(self._H @ probe) - probe).max() < 1e-3:
            raise Singular

    def solve(self, right: Array) -> Array:
        return self._inverse.solve(right)

    def times(self, right: Array) -> Array:
        solved = self.solve(right)
        return solved if self._is_inverse else self.solve(self._meat_times(solved))

    @property
    def _is_inverse(self) -> bool:
        return self._scores is None and (self._meat is None or self._meat is self._H)

    def _meat_times(self, right: Array) -> Array:
        S = self._scores
        return self._meat @ right if S is None else S.T @ (S @ right)

    def variances(self, rows: Matrix) -> Array:
        rows, S, size = sp.csr_array(rows), self._scores, self._H.shape[0]
        solves = rows.shape[0] if S is None else min(rows.shape[0], S.shape[0])
        entries = _entries(rows) + (0 if S is None else _entries(S))
        if solves > _FEW_SOLVES and entries <= _MOST_ENTRIES:
            return np.asarray((rows * (rows @ self._selected(rows))).sum(axis=1))
        if solves < rows.shape[0]:
            images = (rows @ self.solve(block.toarray().T) for block in _blocks(S, size))
            return sum((np.sum(image**2, axis=1) for image in images), np.zeros(rows.shape[0]))
        columns = (block.toarray().T for block in _blocks(rows, size))
        return np.concatenate([np.sum(block * self.times(block), axis=0) for block in columns])

    def _selected(self, rows: Matrix) -> Matrix:
        """V wherever two unknowns share one of `rows`."""
        pattern, S = _links(rows) + _pattern(self._H), self._scores
        try:
            if self._is_inverse:
                return self._invert(self._H, pattern).entries()
            # V is minus the derivative of (H + ε J)⁻¹, whose entries cost one factorisation.
            pattern = pattern + (_pattern(self._meat) if S is None else _links(S))
            step = 2e-3 / self._largest_ratio
            meat = step * (self._meat if S is None else S.T @ S)
            less, more = (self._invert(self._H + s * meat, pattern).entries() for s in (-1, 1))
        except np.linalg.LinAlgError:
            raise Singular from None
        return (less - more) / (2 * step)

    @cached_property
    def _largest_ratio(self) -> float:
        """The largest eigenvalue of H⁻¹ J, roughly."""
        vector, ratio = np.random.default_rng(0).standard_normal(self._H.shape[0]), 1.0
        for _ in range(15):
            vector = self.solve(self._meat_times(vector))
            ratio = float(np.linalg.norm(vector)) or 1.0
            vector /= ratio
        return ratio


def _entries(rows: Matrix) -> float:
    """A bound on the entries of rowsᵀ rows, where rows that are short count for nothing."""
    counts = np.diff(rows.indptr).astype(float)
    return min(float(np.sum(counts[counts > 30] ** 2)), float(rows.shape[1]) ** 2)


def check_sparsity(G: Matrix) -> None:
    """Refuse rows so long that their normal matrix would not be sparse."""
    if is_sparse(G) and G.shape[1] > DENSE_UNKNOWNS and _entries(G) > _MOST_ENTRIES:
        raise InputError(
            f"a row of A or an equality links {np.diff(G.indptr).max()} unknowns, so their "
            "normal matrix is too large to invert; use kind='bootstrap'"
        )


def _pattern(matrix: Matrix) -> Matrix:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def _links(rows: Matrix) -> Matrix:
    return _pattern(rows).T @ _pattern(rows)
