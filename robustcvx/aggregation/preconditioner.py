"""A change of unknowns that makes the columns orthonormal, found without holding the rows.

It comes from the Cholesky factor of the Gram matrix, or where that is too ill-conditioned from a
tall-skinny QR: J. Demmel, L. Grigori, M. Hoemmen and J. Langou, "Communication-optimal parallel
and sequential QR and LU factorizations", SIAM J. Sci. Comput. 34 (2012), A206–A239.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from robustcvx.aggregation.rows import Rows, Source, multiply
from robustcvx.arrays import Array
from robustcvx.linalg.basis import whitening_transform
from robustcvx.linalg.matrices import gram, upper_factor

# Random directions that estimate a row's length to about 25%, which is enough for sampling.
_PROBES = 8
# Singular values below this share of the largest are rounding.
_RANK_TOLERANCE = 1e-13


class Moments(NamedTuple):
    """The number of rows in use, their total weight, and Σ weights · a aᵀ/σ²."""

    rows: int
    weight: float
    gram: Array


def moments_of(rows: Rows) -> Moments:
    """One block's share of the moments."""
    weight = len(rows) if rows.weights is None else float(rows.weights.sum())
    return Moments(len(rows), weight, gram(rows.A, _precisions(rows)))


def _precisions(rows: Rows, factors: Array | None = None) -> Array | None:
    """weights · factors/σ², and None for ones."""
    values = rows.weights if factors is None else rows.weighted(factors)
    if rows.sigma is None:
        return values
    return (1.0 if values is None else values) / rows.sigma / rows.sigma


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """x = transform @ ξ makes the columns independent and orthonormal in the weighted mean.

    `inverse` is its left inverse, with rows in the row space of A. Where the columns are
    `ill_conditioned`, they must be transformed before any Gram matrix is formed.
    """

    transform: Array
    inverse: Array
    ill_conditioned: bool

    @property
    def rank(self) -> int:
        return self.transform.shape[1]

    def gram(self, rows: Rows, factors: Array | None = None) -> Array:
        """Σ weights · factors · g gᵀ over the transformed rows g."""
        if self.ill_conditioned:
            weights = rows.weights if factors is None else rows.weighted(factors)
            return gram(rows.standardised(multiply(rows.A, self.transform)), weights)
        return self.transform.T @ gram(rows.A, _precisions(rows, factors)) @ self.transform

    def probes(self, root: Array | None = None) -> Array:
        """A few directions P such that |aᵀP| is about |aᵀ transform @ root| for any row a."""
        directions = self.transform if root is None else self.transform @ root
        if self.rank <= _PROBES:
            return directions
        mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((self.rank, _PROBES)))[0]
        return directions @ mixing * math.sqrt(self.rank / _PROBES)


def from_gram(moments: Moments) -> Preconditioner | None:
    """The preconditioner, if the Gram matrix is accurate enough to give it."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean = moments.gram / moments.weight
        transform = whitening_transform(mean)
    if transform is None:
        return None
    return Preconditioner(np.ascontiguousarray(transform), transform.T @ mean, False)


def from_qr(source: Source, weight: float) -> Preconditioner:
    """The preconditioner from a pass of QR factorisations, which also finds the rank."""
    upper = _merged(source.scan(_triangle)) / math.sqrt(weight)
    peaks = np.abs(upper).max(axis=0)
    scale = np.divide(1.0, peaks, out=np.zeros(len(peaks)), where=peaks > 0)
    _, values, right = np.linalg.svd(upper * scale, full_matrices=False)
    rank = int(np.sum(values > _RANK_TOLERANCE * values[0]))
    if rank < np.count_nonzero(peaks):
        # A few huge or heavy rows can hide the others, so the rank is judged with all rows alike.
        level = _merged(source.scan(partial(_level_triangle, scale)))
        lengths = np.linalg.norm(level, axis=0)
        level_values = np.linalg.svd(level / np.where(lengths > 0, lengths, 1.0), compute_uv=False)
        rank = max(rank, int(np.sum(level_values > _RANK_TOLERANCE * level_values[0])))
    values, right = np.maximum(values[:rank], 1e-17 * values[0]), right[:rank]
    transform = np.ascontiguousarray(scale[:, None] * right.T / values)
    return Preconditioner(transform, values[:, None] * right * peaks, True)


def _triangle(rows: Rows) -> list[Array]:
    if rows.weights is None:
        return [_stacked_factor(rows.standardised(rows.A))]
    return [_stacked_factor(rows.A * rows.standardised(np.sqrt(rows.weights))[:, None])]


def _level_triangle(scale: Array, rows: Rows) -> list[Array]:
    level = rows.A * scale
    lengths = np.sqrt(np.einsum("ij,ij->i", level, level))
    return [_stacked_factor(level / np.where(lengths > 0, lengths, 1.0)[:, None])]


def _stacked_factor(matrix: Array) -> Array:
    """The R of a tall matrix, from those of pieces that fit the cache."""
    count, size = matrix.shape
    step = max(512, 8 * size)
    whole = count - count % step
    if whole > step:
        pieces = upper_factor(matrix[:whole].reshape(-1, step, size))
        matrix = np.vstack([pieces.reshape(-1, size), matrix[whole:]])
    return upper_factor(matrix)


def _merged(triangles: list[Array]) -> Array:
    return _stacked_factor(np.vstack(triangles))
