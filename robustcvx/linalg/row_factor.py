"""The triangular factor of a changing subset of a dense matrix's rows."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dtrtri

from robustcvx.arrays import Array, Mask
from robustcvx.linalg.matrices import gram, row_squares, upper_factor
from robustcvx.linalg.normal import cholesky_solve

# Below this ratio of pivots, forming a product or removing rows would cost half the digits.
_SAFE_PIVOT = 1e-4
_SINGULAR = 1e-9


class RowFactor:
    """R with RᵀR = Σ weightsᵢ gᵢgᵢᵀ over the active rows, for a matrix of orthogonal columns."""

    def __init__(self, matrix: Array, weights: Array) -> None:
        self._matrix, self._weights, self._roots = matrix, weights, np.sqrt(weights)
        self._length = float(np.sqrt(weights.sum()))
        self._active: Mask | None = None
        self._upper: Array = np.zeros((0, 0))

    def activate(self, active: Mask) -> None:
        """Move to another set of rows, by updating the factor where that is safe."""
        if self._active is None or not self._update(self._active, active):
            self._refactor(active)
        self._active, self._solving = active, self._upper

    def _rows(self, chosen: Mask) -> Array:
        return self._matrix[chosen] * self._roots[chosen, None]

    def _is_safe(self, upper: Array) -> bool:
        return bool(np.abs(upper.diagonal()).min() > _SAFE_PIVOT * self._length)

    def _update(self, old: Mask, new: Mask) -> bool:
        entering, leaving = new & ~old, old & ~new
        if not self._is_safe(self._upper) or 4 * np.count_nonzero(old != new) > len(new):
            return False
        upper = self._upper
        if entering.any():
            upper = upper_factor(np.vstack([upper, self._rows(entering)]))
        if leaving.any():
            # RᵀR − BᵀB = Rᵀ(I − VᵀV)R with V = B R⁻¹.
            solved = self._rows(leaving) @ dtrtri(upper)[0]
            try:
                shrink = np.linalg.cholesky(np.eye(len(upper)) - solved.T @ solved).T
            except np.linalg.LinAlgError:
                return False
            if shrink.diagonal().min() < 1e-2:
                return False
            upper = shrink @ upper
        self._upper = upper
        return self._is_safe(upper)

    def _refactor(self, active: Mask) -> None:
        size = self._matrix.shape[1]
        try:
            lower = np.linalg.cholesky(gram(self._matrix, self._weights * active))
            self._upper = np.asarray(lower.T, dtype=float)
            if self._is_safe(self._upper):
                return
        except np.linalg.LinAlgError:
            pass
        self._upper = upper_factor(np.vstack([self._rows(active), np.zeros((size, size))]))

    def complete(self, priority: Array) -> bool:
        """If the factor is singular, add the rows of highest priority that raise its rank.

        They enter with their priority as a weight, and only until the next `activate`. Returns
        whether any were needed.
        """
        if self._is_safe(self._upper):
            return False
        _, values, right = np.linalg.svd(self._upper)
        unseen = self._matrix @ right[values < _SINGULAR * self._length].T
        lengths, chosen = row_squares(self._matrix), []
        for _ in range(unseen.shape[1]):
            left = row_squares(unseen)
            row = int(np.argmax(np.where(left > 1e-10 * lengths, priority * self._weights, -1.0)))
            chosen.append(row)
            unseen -= np.outer(unseen @ unseen[row], unseen[row] / (left[row] or 1.0))
        if chosen:
            added = (
                self._matrix[chosen]
                * np.sqrt(self._weights * np.maximum(priority, 1e-14))[chosen, None]
            )
            self._solving = upper_factor(np.vstack([self._upper, added]))
        return bool(chosen)

    def solve(self, rhs: Array) -> Array:
        """Solve RᵀR v = rhs."""
        return cholesky_solve(self._solving.T, rhs)
