"""The covariance H⁻¹ or H⁻¹ SᵀS H⁻¹ of well-conditioned unknowns, dense or sparse."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve

from robustcvx.arrays import Array, Matrix
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import as_dense, gram, is_sparse, scale_rows

#: Up to this many unknowns, the covariance is held whole.
DENSE_UNKNOWNS = 500
_BLOCK_CELLS = 1 << 21
_FEW_SOLVES = 300
_MOST_ENTRIES = 50_000_000


class Singular(InputError):
    """The rows that carry curvature do not determine every unknown."""

    def __init__(self) -> None:
        super().__init__(
            "too few rows lie near the fit to determine every coefficient's standard error this "
            "way; use kind='classical' or kind='bootstrap'"
        )


class Spread(ABC):
    """V = H⁻¹, or H⁻¹ SᵀS H⁻¹ for scores S, where H = Gᵀ diag(weights) G."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """H⁻¹ right."""

    @abstractmethod
    def times(self, right: Array) -> Array:
        """V right."""

    @abstractmethod
    def root(self, right: Array) -> Array:
        """R right, where Rᵀ R = V. For clusters, R has a row for each."""

    @abstractmethod
    def variances(self, rows: Matrix) -> Array:
        """The diagonal of rows V rowsᵀ."""


def spread_of(
    G: Matrix, weights: Array, scores: Matrix = None, *, by_cluster: bool = False
) -> Spread:
    """The covariance, in the form that suits G's size."""
    if is_sparse(G) and G.shape[1] > DENSE_UNKNOWNS:
        return _SparseSpread(G, weights, scores)
    meat = None if scores is None else as_dense(scores.T @ scores)
    H = as_dense(normal_matrix(G, weights))
    return DenseSpread(H, meat, scores if by_cluster else None, is_orthonormal=not is_sparse(G))


def _blocks(rows: Matrix, width: int) -> Iterator[Matrix]:
    step = max(_BLOCK_CELLS // max(width, 1), 1)
    return (rows[first : first + step] for first in range(0, rows.shape[0], step))


def normal_matrix(G: Matrix, weights: Array) -> Matrix:
    """Gᵀ diag(weights) G."""
    if is_sparse(G):
        return G.T @ scale_rows(G, weights)
    # A redescending loss curves downwards in places.
    return gram(G, weights) if weights.min() >= 0 else G.T @ scale_rows(G, weights)


class DenseSpread(Spread):
    """From H, and SᵀS if there are scores."""

    def __init__(
        self, H: Array, meat: Array | None, scores: Matrix = None, *, is_orthonormal: bool = True
    ) -> None:
        self._meat, self._scores = H if meat is None else meat, scores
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
            self._V = self._V @ meat @ self._V

    def solve(self, right: Array) -> Array:
        return cho_solve((self._lower, True), right) if len(right) else right

    def times(self, right: Array) -> Array:
        return self._V @ right

    def root(self, right: Array) -> Array:
        scores = np.linalg.cholesky(self._meat).T if self._scores is None else self._scores
        return scores @ self.solve(right)

    def variances(self, rows: Matrix) -> Array:
        parts = [(block * (block @ self._V)).sum(axis=1) for block in _blocks(rows, len(self._V))]
        return np.concatenate(parts)


class _SparseSpread(Spread):
    def __init__(self, G: Matrix, weights: Array, scores: Matrix) -> None:
        # Imported here to keep qdldl out of the package's start-up.
        from robustcvx.linalg.selected_inverse import SparseInverse

        if _entries(G) > _MOST_ENTRIES:
            raise InputError(
                f"a row of A or an equality links {np.diff(G.indptr).max()} unknowns, so their "
                "normal matrix is too large to invert; use kind='bootstrap'"
            )
        self._invert, self._G, self._scores = SparseInverse, G, scores
        self._weights = weights
        self._H = sp.csr_array(normal_matrix(G, weights))
        if self._H.diagonal().min() <= 0:
            raise Singular
        try:
            self._inverse = SparseInverse(self._H)
        except np.linalg.LinAlgError:
            raise Singular from None
        probe = np.cos(np.arange(G.shape[1]))
        if not np.abs(self.solve(self._H @ probe) - probe).max() < 1e-3:
            raise Singular

    def solve(self, right: Array) -> Array:
        return self._inverse.solve(right)

    def times(self, right: Array) -> Array:
        solved, S = self.solve(right), self._scores
        return solved if S is None else self.solve(S.T @ (S @ solved))

    def root(self, right: Array) -> Array:
        S = scale_rows(self._G, np.sqrt(self._weights)) if self._scores is None else self._scores
        return S @ self.solve(right)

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
        pattern, S = _links(rows) + _links(self._G), self._scores
        try:
            if S is None:
                return self._invert(self._H, pattern).entries()
            # V is minus the derivative of (H + ε SᵀS)⁻¹, whose entries cost one factorisation.
            pattern, step = pattern + _links(S), 2e-3 / self._largest_ratio
            meat = step * (S.T @ S)
            less, more = (self._invert(self._H + s * meat, pattern).entries() for s in (-1, 1))
        except np.linalg.LinAlgError:
            raise Singular from None
        return (less - more) / (2 * step)

    @cached_property
    def _largest_ratio(self) -> float:
        """The largest eigenvalue of H⁻¹ SᵀS, roughly."""
        vector, ratio = np.random.default_rng(0).standard_normal(self._H.shape[0]), 1.0
        for _ in range(15):
            vector = self.solve(self._scores.T @ (self._scores @ vector))
            ratio = float(np.linalg.norm(vector)) or 1.0
            vector /= ratio
        return ratio


def _entries(rows: Matrix) -> float:
    """A bound on the entries of rowsᵀ rows, where rows that are short count for nothing."""
    counts = np.diff(rows.indptr).astype(float)
    return min(float(np.sum(counts[counts > 30] ** 2)), float(rows.shape[1]) ** 2)


def _links(rows: Matrix) -> Matrix:
    ones = sp.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), shape=rows.shape)
    return ones.T @ ones
