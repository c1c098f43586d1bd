"""The first look at the data: well-conditioned unknowns, and a sample that misses no direction."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robustcvx.aggregation.rows import Rows, Source, multiply
from robustcvx.arrays import Array
from robustcvx.linalg.basis import whitening_transform
from robustcvx.standardise.sizes import lower_median

_PROBES = 8
_SKETCH_CELLS = 15 << 10
_RANK_TOLERANCE = 1e-13
# BLAS multiplies matrices of up to this many rows and columns without first repacking them.
_SMALL_ROWS, _SMALL_COLUMNS = 1024, 30


class Census(NamedTuple):
    """The number of rows in use, their total weight, and Σ weights · a aᵀ/σ²."""

    rows: int
    weight: float
    gram: Array


class Poll(Census):
    """A census whose Gram matrix is a sample's."""


def take_census(rows: Rows) -> Census:
    """One block's share of the census."""
    weight = len(rows) if rows.weights is None else float(rows.weights.sum())
    return Census(len(rows), weight, cross_product(_rooted(rows)))


def take_poll(source: Source, count: int, total: int) -> Poll | None:
    """The census of `total` unweighted rows from `count` of them, if those look all alike.

    A sample of full rank proves that of all rows. It may miss a few that matter, and a search on
    it then soon gives up.
    """
    sample = source.spaced_sample(count)
    if sample is None:
        return None
    matrix = _rooted(sample)
    with np.errstate(over="ignore", invalid="ignore"):
        moments = cross_product(matrix) / len(sample)
        transform = whitening_transform(moments)
    if transform is None or not are_alike(squared_lengths(sample, transform), len(moments)):
        return None
    return Poll(total, float(total), moments * total)


def are_alike(squares: Array, size: int) -> bool:
    """Whether rows' squared lengths vary no more than those of `size` Gaussian columns."""
    return bool(squares.max() < lower_median(squares[squares > 0]) * (2.5 + 60 / size))


def _rooted(rows: Rows) -> Array:
    if rows.weights is None:
        return rows.standardised(rows.A)
    return rows.A * rows.standardised(np.sqrt(rows.weights))[:, None]


def cross_product(matrix: Array) -> Array:
    """matrixᵀ matrix. With few columns, small general products beat the symmetric one."""
    count, size = matrix.shape
    whole = count - count % _SMALL_ROWS
    if not (whole and 1 < size <= _SMALL_COLUMNS and matrix.flags.c_contiguous):
        return matrix.T @ matrix
    stack, rest = matrix[:whole].reshape(-1, _SMALL_ROWS, size), matrix[whole:]
    # NumPy sends the whole product to the symmetric routine, so the first row is found apart.
    product = np.empty((size, size))
    product[1:] = (stack[:, :, 1:].transpose(0, 2, 1) @ stack).sum(axis=0)
    product[0, 1:], product[0, 0] = product[1:, 0], matrix[:whole, 0] @ matrix[:whole, 0]
    return product + rest.T @ rest


@dataclass(frozen=True, eq=False)
class Frame:
    """x = transform @ ξ makes the columns independent and orthonormal in the weighted mean.

    `inverse` is its left inverse, with rows in the row space of A. `is_delicate` says that the
    columns are too close to dependent for a Gram matrix to be formed before they are transformed.
    """

    transform: Array
    inverse: Array
    is_delicate: bool

    @property
    def rank(self) -> int:
        return self.transform.shape[1]

    def gram(self, rows: Rows, stiffness: Array | None = None) -> Array:
        """Σ weights · stiffness · g gᵀ over the transformed rows g."""
        matrix = _rooted(rows if stiffness is None else rows.counted(stiffness))
        if self.is_delicate:
            return cross_product(multiply(matrix, self.transform))
        return self.transform.T @ cross_product(matrix) @ self.transform

    def probes(self, root: Array | None = None) -> Array:
        """A few directions P such that |aᵀP| is about |aᵀ transform @ root| for any row a."""
        directions = self.transform if root is None else self.transform @ root
        if self.rank <= _PROBES:
            return directions
        mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((self.rank, _PROBES)))[0]
        return directions @ mixing * math.sqrt(self.rank / _PROBES)


def squared_lengths(rows: Rows, probes: Array) -> Array:
    """|aᵀ probes|²/σ² for each row a."""
    squares, ones = np.empty(len(rows)), np.ones(probes.shape[1])
    step = max(_SKETCH_CELLS // len(ones), 256)
    for start in range(0, len(rows), step):
        image = rows.A[start : start + step] @ probes
        image *= image
        np.matmul(image, ones, out=squares[start : start + step])
    return rows.standardised(rows.standardised(squares))


def find_frame(source: Source, census: Census) -> Frame:
    """The frame, from the Gram matrix if that is accurate enough and else from a QR pass."""
    moments = census.gram / census.weight
    with np.errstate(over="ignore", invalid="ignore"):
        transform = whitening_transform(moments)
    if transform is not None:
        return Frame(np.ascontiguousarray(transform), transform.T @ moments, False)
    upper = _merged(source.scan(_triangle)) / math.sqrt(census.weight)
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
    return Frame(transform, values[:, None] * right * peaks, True)


def _triangle(rows: Rows) -> list[Array]:
    return [_upper_factor(_rooted(rows))]


def _level_triangle(scale: Array, rows: Rows) -> list[Array]:
    level = rows.A * scale
    lengths = np.sqrt(np.einsum("ij,ij->i", level, level))
    return [_upper_factor(level / np.where(lengths > 0, lengths, 1.0)[:, None])]


def _upper_factor(matrix: Array) -> Array:
    count, size = matrix.shape
    step = max(512, 8 * size)
    whole = count - count % step
    if whole > step:
        pieces: Any = np.linalg.qr(matrix[:whole].reshape(-1, step, size), mode="r")
        matrix = np.vstack([pieces.reshape(-1, size), matrix[whole:]])
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _merged(triangles: list[Array]) -> Array:
    return _upper_factor(np.vstack(triangles))


def draw_pilot(source: Source, census: Census, frame: Frame, count: int) -> tuple[Rows, bool]:
    """A sample of about `count` rows, and whether all rows count about equally.

    Where they do not, as with rare dummies or heavy tails, rows are drawn by their leverage.
    """
    sample = source.spaced_sample(count)
    if sample is not None and isinstance(census, Poll):
        return sample, True
    if sample is not None and len(sample) > count / 2:
        share = frame.gram(sample, sample.counts) / census.weight
        play = min(1.3 * math.sqrt(frame.rank / count) + 0.02, 0.5)
        if _lies_between(share, (1 - play) ** 2, (1 + play) ** 2):
            return sample, True
    probes = frame.probes() / math.sqrt(frame.rank * census.weight)
    return source.scan(partial(_by_leverage, probes, count, census.rows)), False


def _lies_between(matrix: Array, least: float, most: float) -> bool:
    """Whether all eigenvalues do."""
    identity = np.eye(len(matrix))
    try:
        np.linalg.cholesky([matrix - least * identity, most * identity - matrix])
    except np.linalg.LinAlgError:
        return False
    return True


def _by_leverage(probes: Array, count: int, total: int, rows: Rows) -> Rows:
    chance = count * np.maximum(rows.weighted(squared_lengths(rows, probes)), 1 / total)
    places = np.flatnonzero(rows.draws(0) < chance)
    return replace(rows.take(places), counts=1 / np.minimum(chance[places], 1.0))
