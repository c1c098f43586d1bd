"""Least-squares statistics of a linearised network, from a selected inverse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.linalg.selected_inverse import SparseInverse
from robustcvx.survey.model.covariance import inverse, inverse_factor

# Below this share of its weight, the other observations do not check an observation.
CHECKED = 1e-3
# Down to this share, a wild blunder still shows above the rounding.
TESTABLE = 1e-6


def _row_products(left: Matrix, right: Matrix) -> Array:
    return np.asarray(left.multiply(right).sum(axis=1)).ravel()


@dataclass
class Linearised:
    """The model misclosures = A dx + e, with cov(e) = C, solved without the `rejected` rows.

    With weights P = C⁻¹ and Q = (AᵀPA)⁻¹, a blunder in row i is estimated by (Pv)ᵢ / Mᵢᵢ with
    variance 1 / Mᵢᵢ, where M = P − PAQAᵀP. A rejected row is compared with what the others
    predict for it, which is the same estimate.
    """

    design: Matrix
    pattern: Matrix
    cov: Matrix
    misclosures: Array
    rejected: Mask

    @cached_property
    def weights(self) -> Matrix:
        kept = sparse.eye_array(len(self.rejected), format="csr")[np.flatnonzero(~self.rejected)]
        return (kept.T @ inverse((kept @ self.cov @ kept.T).tocsr()) @ kept).tocsr()

    @cached_property
    def inverse(self) -> SparseInverse:
        linked = (inverse(self.cov) != 0) + (self.weights != 0)
        reach = self.pattern.T @ linked @ self.pattern
        return SparseInverse(self.design.T @ self.weights @ self.design, reach)

    @cached_property
    def cofactors(self) -> Matrix:
        """Q, for the pairs of unknowns that share an observation."""
        return self.inverse.entries()

    def estimate(self, values: Array) -> Array:
        """The least-squares dx for other misclosures."""
        return self.inverse.solve(self.design.T @ (self.weights @ values))

    @cached_property
    def residuals(self) -> Array:
        first = self.misclosures - self.design @ self.estimate(self.misclosures)
        return first - self.design @ self.estimate(first)

    @property
    def dof(self) -> int:
        return int(np.count_nonzero(~self.rejected) - self.design.shape[1])

    @property
    def sum_of_squares(self) -> float:
        return max(float(self.residuals @ (self.weights @ self.residuals)), 0.0)

    @cached_property
    def _contrasts(self) -> Matrix:
        """Row i of P or, for a rejected row, the row less what its correlated partners tell."""
        out = sparse.diags_array(self.rejected.astype(float))
        return (self.weights + out - out @ self.cov @ self.weights).tocsr()

    @cached_property
    def redundancy(self) -> Array:
        """The diagonal of I − AQAᵀP, which sums to the degrees of freedom."""
        leverage = _row_products(self.design @ self.cofactors, self.weights @ self.design)
        return np.where(self.rejected, np.nan, 1 - leverage)

    @cached_property
    def blunder_weights(self) -> Array:
        """One over the variance of each row's blunder estimate."""
        rows = self._contrasts @ self.design
        shared = _row_products(rows @ self.cofactors, rows)
        weights = self.weights.diagonal() - shared
        own = _row_products(self._contrasts, self.cov)
        weights[self.rejected] = 1 / (own + shared)[self.rejected]
        return weights

    @cached_property
    def checked(self) -> Mask:
        return self.rejected | (self.blunder_weights > CHECKED * self.weights.diagonal())

    @cached_property
    def scores(self) -> Array:
        """Pv for kept rows; the blunder estimate for rejected ones."""
        return self._contrasts @ self.residuals

    @cached_property
    def blunder_deviations(self) -> Array:
        testable = self.blunder_weights > TESTABLE * self.weights.diagonal()
        return np.where(testable, self.blunder_weights, np.nan) ** -0.5

    @cached_property
    def blunders(self) -> Array:
        return np.where(self.rejected, self.scores, self.scores * self.blunder_deviations**2)

    @cached_property
    def tests(self) -> Array:
        """Baarda's w: each blunder estimate over its a priori standard deviation."""
        return self.blunders / self.blunder_deviations

    @cached_property
    def normalised(self) -> Array:
        """Each residual over its standard deviation, which is `tests` for an independent row.

        For a correlated row this follows GNU Gama, whose deviation is σ√r with the redundancy r
        of the row after Cholesky decorrelation.
        """
        kept = np.flatnonzero(~self.rejected)
        cov = self.cov[kept][:, kept]
        result = np.where(self.checked, self.tests, np.nan)
        if cov.nnz == len(kept):
            return result
        rows = inverse_factor(cov) @ self.design[kept]
        share = 1 - _row_products(rows @ self.cofactors, rows)
        variances = np.where(share > CHECKED, cov.diagonal() * share, np.nan)
        result[kept] = self.residuals[kept] / np.sqrt(variances)
        return result

    def influence(self, rows: Indices, onto: Indices | slice = slice(None)) -> Array:
        """Columns of M for kept `rows`; for rejected ones, how their return would move Pv."""
        contrasts = self._contrasts[rows]
        shift = self.inverse.solve((contrasts @ self.design).T.toarray())
        return contrasts.T.tocsr()[onto].toarray() - (self.weights[onto] @ self.design) @ shift
