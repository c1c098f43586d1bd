"""How far out each row lies in A, by a centre and a covariance that far rows cannot pull.

The minimum covariance determinant (MCD) is the mean and covariance of the half of the rows whose
covariance has the least determinant. Taking the half nearest to the last half's mean never raises
that determinant. Rousseeuw and Van Driessen (1999), "A fast algorithm for the minimum covariance
determinant estimator", Technometrics 41, 212-223.

Every summary uses this, so it steps all starts at once, in milliseconds, with NumPy alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtri

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import InputError
from robustcvx.linalg.matrices import BLOCK_CELLS, as_dense, row_squares

# The usual share of normal rows that count as near.
_NEAR = 0.975
# The centre and covariance come from at most this many rows, and starts are ranked on fewer.
_MOST_ROWS, _RANKING_ROWS = 3000, 300
_MOST_COLUMNS = 100
# Random starts, with fewer where they would take more than this many multiplications a step.
_STARTS, _START_WORK = 200, 3_000_000
# Rough distances, for a summary, have this many times fewer rows and finalists, and few starts.
_ROUGHNESS, _ROUGH_STARTS = 3, 20
_FIRST_STEPS, _FINALISTS, _MOST_STEPS = 2, 5, 30
# In units of a column's median deviation: a variance that is zero, and a cell that is endless.
_FLAT, _FAR = 1e-9, 1e6
# Set by simulation, so that about 2.5% of normal rows lie beyond the cutoff in small samples too.
_OVERFIT = 15.0


@dataclass(frozen=True, eq=False)
class Distances:
    """Each row's robust distance, in the `columns` of A that vary continuously."""

    values: Array
    columns: Indices

    def cutoff(self, level: float = _NEAR) -> float:
        """The distance that this share of normal rows stays within."""
        return math.sqrt(chdtri(len(self.columns), 1 - level))


def robust_distances(A: Matrix, weights: Array, *, is_rough: bool = False) -> Distances:
    """Mahalanobis distances from the reweighted MCD of the rows that have a weight.

    A column is left out if half of the rows share one value in it, or determine it from the other
    columns, as with an intercept, a dummy or an interaction with one. Otherwise every other row
    would be infinitely far out.
    """
    random, used = np.random.default_rng(0), np.flatnonzero(weights)
    most = _MOST_ROWS // _ROUGHNESS if is_rough else _MOST_ROWS
    rows = random.choice(used, min(len(used), most), replace=False)
    columns = np.flatnonzero((A[rows] != 0).sum(axis=0) > len(rows) / 2)
    sample = as_dense(A[rows][:, columns])
    ordered = np.sort(sample, axis=0)
    centres, values = ordered[len(rows) // 2], (np.diff(ordered, axis=0) > 0).sum(axis=0) + 1
    spreads = np.sort(np.abs(sample - centres), axis=0)[(len(rows) - 1) // 2]
    kept = np.flatnonzero((spreads > 0) & (values > 2))
    if len(kept) > min(_MOST_COLUMNS, len(rows) // 2 - 1):
        raise InputError(
            f"robust distances need over twice as many rows as columns that vary, and at most "
            f"{_MOST_COLUMNS} of those, but there are {len(used)} rows and {len(kept)} such columns"
        )
    while len(kept):
        Z = np.clip((sample[:, kept] - centres[kept]) / spreads[kept], -_FAR, _FAR)
        mean, covariance = _reweighted(Z, _least_determinant(Z, random, is_rough))
        variances, axes = np.linalg.eigh(covariance)
        if variances[0] > 10 * _FLAT:
            break
        kept = np.delete(kept, np.flatnonzero(np.abs(axes[:, 0]) > 1e-3)[-1])
    else:
        raise InputError("robust distances need a column of A that is not constant or a dummy")
    centre, root = centres[kept] + mean * spreads[kept], axes / np.sqrt(variances)
    step, root = max(BLOCK_CELLS // A.shape[1], 1000), root / spreads[kept, None]
    blocks = (as_dense(A[k : k + step][:, columns[kept]]) for k in range(0, A.shape[0], step))
    squares = [row_squares(np.clip((block - centre) @ root, -1e150, 1e150)) for block in blocks]
    return Distances(np.sqrt(np.concatenate(squares)), columns[kept])


def _least_determinant(Z: Array, random: np.random.Generator, is_rough: bool) -> Indices:
    """The rows of the least determinant with a central mean. Z is centred and shuffled."""
    size = Z.shape[1]
    few = Z[: max(_RANKING_ROWS, 10 * size)]
    count = min(_ROUGH_STARTS if is_rough else _STARTS, _START_WORK // (len(few) * size**2) + 1)
    draws = random.random((count, len(few))).argpartition(size, axis=1)[:, : size + 1]
    squares = np.vstack([_squares(few, few[draws])[0], _central_squares(few)])
    for _ in range(_FIRST_STEPS):
        halves = _nearest_half(squares, size)
        squares, volumes = _squares(few, few[halves])
    most = _FINALISTS // _ROUGHNESS if is_rough else _FINALISTS
    finalists = np.append(np.argsort(volumes)[:most], count)
    squares, volumes = _squares(Z, few[halves[finalists]])
    for step in range(_MOST_STEPS):
        halves, before = _nearest_half(squares, size), volumes
        squares, volumes = _squares(Z, Z[halves])
        if step and (volumes > before - 1e-3 * (is_rough or len(Z) > len(few)) - 1e-12).all():
            break
    # A tight cluster and a slice of the other rows can have the least determinant of all. Their
    # mean is then further from the medians than most rows are, and the half around those serves.
    is_central = row_squares(Z[halves].mean(axis=1)) <= np.median(row_squares(Z))
    is_central[-1] = True
    return np.asarray(halves[np.where(is_central, volumes, np.inf).argmin()])


def _central_squares(Z: Array) -> Array:
    """Starts that need no luck: lengths, and distances along the axes of bounded transforms of Z.

    After Hubert, Rousseeuw and Verdonck (2012), "A deterministic algorithm for robust location and
    scatter", Journal of Computational and Graphical Statistics 21, 618-637.
    """
    lengths = row_squares(Z)
    squares = [lengths]
    for bounded in np.tanh(Z), Z / np.sqrt(lengths + _FLAT)[:, None]:
        turned = Z @ np.linalg.eigh(bounded.T @ bounded)[1]
        turned = np.abs(turned - np.median(turned, axis=0))
        squares.append(row_squares(turned / (np.median(turned, axis=0) + _FLAT)))
    return np.array(squares)


def _nearest_half(squares: Array, size: int) -> Indices:
    half = (squares.shape[1] + size + 1) // 2
    return squares.argpartition(half - 1, axis=1)[:, :half]


def _squares(Z: Array, subsets: Array) -> tuple[Array, Array]:
    """For each of a stack of subsets, all rows' squared distances, and its log determinant."""
    means = subsets.mean(axis=1, keepdims=True)
    centred = subsets - means
    variances, axes = np.linalg.eigh(centred.mT @ centred / subsets.shape[1])
    variances = np.maximum(variances, _FLAT)
    whitened = (Z - means) @ (axes / np.sqrt(variances)[:, None, :])
    return np.einsum("kij,kij->ki", whitened, whitened), np.log(variances).sum(axis=1)


def _reweighted(Z: Array, half: Indices) -> tuple[Array, Array]:
    """The mean and covariance of the rows that the MCD finds near, scaled for normal rows."""
    count, size = Z.shape
    squares = _squares(Z, Z[half][None])[0][0]
    # The half's edge is a known quantile of normal rows.
    squares *= chdtri(size, 1 - len(half) / (count + 1)) / max(squares[half].max(), _FLAT)
    edge = chdtri(size, 1 - _NEAR)
    near = Z[squares <= edge * _widening(count, size)]
    return near.mean(axis=0), np.atleast_2d(np.cov(near.T)) * _NEAR / chdtr(size + 2, edge)


def _widening(count: int, size: int) -> float:
    """How much further out than χ² says the other rows look from the tightest half."""
    return 1 + _OVERFIT * size / count
