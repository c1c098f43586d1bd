"""The rows of a high-breakdown fit, in unknowns for which the good rows are well conditioned."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from robustcvx.arrays import Array, Indices
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import MEDIAN_ROWS, column_peaks, product, row_squares, typical_sizes
from robustcvx.standardise.sizes import ROUNDING, lower_median

# Cells are cut to this many typical sizes, so that sums of their products stay finite.
_LARGEST_CELL = 1e100
# A row up to this many times the median squared length counts in full towards the conditioning.
_ORDINARY_SQUARE = 10.0


@dataclass(frozen=True, eq=False)
class Rows:
    """Residuals (y − A x)/unit = `y` − `matrix` ξ, for x = `transform` ξ.

    The weights are positive, and residuals under `floor` are rounding.
    """

    matrix: Array
    y: Array
    weights: Array
    transform: Array
    unit: float
    floor: float

    @staticmethod
    def of(A: Array, y: Array, weights: Array) -> Rows:
        """Centre, scale and whiten the columns by their typical rows, whatever the others hold.

        Whitening by all rows alike would let one huge cell flatten the good rows in its direction.
        """
        sample = A[:: max(len(A) // MEDIAN_ROWS, 1)]
        centring, centres = np.eye(A.shape[1]), np.zeros(A.shape[1])
        constants = [j for j in np.flatnonzero(np.ptp(sample, axis=0) == 0) if A[0, j]]
        if constants and not np.ptp(A[:, constants[0]]):
            centres = np.sort(sample, axis=0)[len(sample) // 2]
            centres[constants[0]] = 0.0
            centring[constants[0]] -= centres / A[0, constants[0]]
        level = np.subtract(A, centres, order="F")
        sizes = typical_sizes(sample - centres)
        if not sizes.all():
            sizes[sizes == 0] = column_peaks(level[:, sizes == 0])
            sizes[sizes == 0] = 1.0
        level /= sizes
        np.clip(level, -_LARGEST_CELL, _LARGEST_CELL, out=level)
        squares = row_squares(level)
        ordinary = _ORDINARY_SQUARE * max(lower_median(squares), 1.0)
        basis = find_basis(level, ordinary / np.maximum(squares, ordinary)).transform
        unit = lower_median(np.abs(y)) or float(np.abs(y[y != 0]).min(initial=1.0))
        return Rows(
            product(level, basis),
            np.clip(y / unit, -_LARGEST_CELL, _LARGEST_CELL),
            weights,
            centring @ (basis / sizes[:, None]) * unit,
            unit,
            4 * ROUNDING,
        )

    @property
    def rank(self) -> int:
        return int(self.matrix.shape[1])

    def select(self, rows: Indices) -> Rows:
        """Some of the rows."""
        matrix = np.asfortranarray(self.matrix[rows])
        return replace(self, matrix=matrix, y=self.y[rows], weights=self.weights[rows])

    def residuals(self, point: Array) -> Array:
        return np.asarray(self.y - self.matrix @ point)

    def point_with(self, t: Array) -> Array:
        """The ξ whose residuals are t, which must be those of some x, in the data's units."""
        shrink = 1 / np.sqrt(np.maximum(row_squares(self.matrix), 1.0))
        fitted = self.y - t / self.unit
        return np.asarray(np.linalg.lstsq(self.matrix * shrink[:, None], fitted * shrink)[0])


def independent_rows(matrix: Array, random: np.random.Generator) -> Indices:
    """As many random rows as there are columns, independent if the matrix has such rows.

    The rows get lengths that fall steeply along a random order. Elimination with pivoting then
    takes them in about that order, and passes over those that depend on the ones taken.
    """
    lengths = np.sqrt(row_squares(matrix))
    falling = (1.0 + random.permutation(len(matrix))) ** -3
    factors = np.divide(falling, lengths, out=np.zeros(len(matrix)), where=lengths > 0)
    places = scipy.linalg.lu(matrix * factors[:, None], p_indices=True, check_finite=False)[0]
    return np.flatnonzero(places < matrix.shape[1])
