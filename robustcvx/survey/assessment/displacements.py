"""Displacements of points that are known only up to a motion of the whole.

The model is d = G t + e, plus a move of its own for each point that has one. The columns of G
are the free motions, such as shifts and a rotation, and choosing t is choosing the datum.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from robustcvx.arrays import Array, Indices, Mask
from robustcvx.survey.assessment.similarity import majority, subsets

# Singular values of orthonormal motions below this are rounding.
_NO_MOTION = 1e-7
# In metres. Coordinates that agree this well agree.
_NEGLIGIBLE = 1e-6
# The level at which a set of points is taken to scatter more than its known variances allow.
_CONSISTENT = 0.25


def critical_value(size: Any, dof: float, significance: float) -> Array:
    """What a sum of `size` squared normal variables exceeds with this chance.

    Their variance is estimated with `dof` degrees of freedom, which may be infinite.
    """
    size = np.maximum(size, 1)
    if math.isinf(dof):
        return special.chdtri(size, significance)
    return dof * (1 / special.betaincinv(dof / 2, size / 2, significance) - 1)


def tail_probability(statistic: Any, size: Any, dof: float) -> Array:
    """The inverse of `critical_value`."""
    if math.isinf(dof):
        return special.chdtrc(size, statistic)
    return special.fdtrc(size, dof, statistic / np.maximum(size, 1))


def column_basis(matrix: Array) -> Array:
    """An orthonormal basis of the columns' span."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, values > _NO_MOTION * values.max(initial=0)]


@dataclass(frozen=True)
class Displacements:
    """`present` marks each point's coordinates. `values` and `motions` have a row for each."""

    present: Mask
    values: Array
    motions: Array

    @cached_property
    def owners(self) -> Indices:
        """The point of each row."""
        return np.nonzero(self.present)[0]

    @cached_property
    def sizes(self) -> Indices:
        return self.present.sum(axis=1)

    @property
    def defect(self) -> int:
        return self.motions.shape[1]

    def by_point(self, rows: Array) -> Array:
        """Rows gathered by point, with zeros for the coordinates that a point lacks."""
        gathered = np.zeros(self.present.shape + rows.shape[1:])
        gathered[self.present] = rows
        return gathered

    def blocks(self, matrix: Array) -> Array:
        """Each point's diagonal block of a matrix."""
        rows = self.by_point(np.arange(len(self.values), dtype=float)).astype(np.intp)
        both = self.present[:, :, None] & self.present[:, None, :]
        return np.where(both, matrix[rows[:, :, None], rows[:, None, :]], 0)

    def squares(self, rows: Array) -> Array:
        """Each point's squared length."""
        return np.bincount(self.owners, rows**2).astype(float)

    def defines_datum(self, points: Mask) -> bool:
        values = np.linalg.svd(self.motions[points[self.owners]], compute_uv=False)
        return np.count_nonzero(values > _NO_MOTION) == self.defect

    def smallest(self, keys: Array, count: int, among: Mask) -> Mask:
        """So many points with the smallest keys, or as many more as it takes to define a datum."""
        ranks = np.argsort(np.argsort(np.where(among, keys, np.inf)))
        counts = range(count, int(among.sum()))
        more = bisect.bisect(counts, False, key=lambda n: self.defines_datum(ranks < n))
        return among & (ranks < count + more)

    def in_datum(self, points: Mask) -> Array:
        """The displacements in the datum in which those of these points are least."""
        rows = points[self.owners]
        return (
            self.values - self.motions @ np.linalg.lstsq(self.motions[rows], self.values[rows])[0]
        )

    @property
    def fewest(self) -> int:
        """The number of points that it takes to define a datum; two leave a turn about them."""
        return math.ceil(self.defect / self.sizes.max()) + (self.defect == 6)

    def elemental_squares(self, among: Mask) -> Array:
        """The squared displacements in the datum of each of many smallest sets of points."""
        candidates = np.flatnonzero(among)
        size = min(self.fewest + int(np.ptp(self.sizes) > 0), len(candidates))
        chosen = candidates[subsets(len(candidates), size)]
        motions, values = self.by_point(self.motions), self.by_point(self.values)
        design = motions[chosen].reshape(len(chosen), -1, self.defect)
        amounts = np.linalg.pinv(design, _NO_MOTION) @ values[chosen].reshape(len(chosen), -1, 1)
        return np.array([self.squares(self.values - self.motions @ t[:, 0]) for t in amounts])

    def discordant(self, variances: Array | None, significance: float) -> tuple[Mask, Array]:
        """The points that stand out from a majority, and the displacements in the others' datum.

        This serves where the errors' size is unknown, or known only to be at least `variances`,
        one for each point. From the majority of least median, the set takes in every point that an
        F test against its own scatter passes, until none does: a forward search.

        References
        ----------
        Atkinson, A. and Riani, M. (2000). Robust Diagnostic Regression Analysis. Springer.
        """
        count = len(self.present)
        agreed = np.ones(count, bool)
        if (enough := majority(count, self.fewest)) < count:
            squares = self.elemental_squares(agreed)
            best = squares[np.sort(squares)[:, enough - 1].argmin()]
            agreed = self.smallest(best, enough, agreed)
        while (joining := ~agreed & self._fit_in(agreed, variances, significance)).any():
            agreed |= joining
        return ~agreed, self.in_datum(agreed)

    def _fit_in(self, agreed: Mask, variances: Array | None, significance: float) -> Mask:
        """Which points outside the set are where it predicts them."""
        rows, residuals = agreed[self.owners], self.in_datum(agreed)
        if (dof := int(rows.sum()) - self.defect) <= 0:
            return np.ones(len(agreed), bool)
        motions, vectors = self.by_point(self.motions), self.by_point(residuals)
        gram = self.motions[rows].T @ self.motions[rows]
        cofactors = np.eye(self.present.shape[1]) + motions @ np.linalg.pinv(gram) @ motions.mT
        squares = np.vecdot(vectors, np.linalg.solve(cofactors, vectors[..., None])[..., 0])
        scatter = max(residuals[rows] @ residuals[rows] / dof, _NEGLIGIBLE**2)
        # Chosen for their agreement, the points scatter like a truncated normal sample.
        share, size = min((agreed.sum() + 1) / len(agreed), 1), self.sizes.max()
        scatter *= share / special.chdtr(size + 2, special.chdtri(size, 1 - share))
        within_scatter = squares <= scatter * critical_value(self.sizes, dof, significance)
        if variances is None:
            return within_scatter
        known = np.maximum(variances, max(np.median(variances), _NEGLIGIBLE**2))
        within_known = squares <= known * critical_value(self.sizes, math.inf, significance)
        misfit = (self.squares(residuals) / known)[agreed].sum()
        is_as_known = misfit <= critical_value(dof, math.inf, _CONSISTENT)
        return within_known if is_as_known else within_known | within_scatter
