"""Vectors that are affine in the variables, and the test for rows that move together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.matrices import scale_rows
from robustcvx.model.term import Untranslatable

#: Numbers this close, relatively, differ only by the rounding in a few operations.
SAME = 1e-13
#: The entries that a matrix may have beyond those that the user gave.
MOST_CELLS = 20_000_000


def squeezed(values: Array) -> Array:
    """The first row alone, if all rows are the same."""
    first = values[:1]
    with np.errstate(invalid="ignore"):
        same = (values == first) | (np.abs(values - first) < SAME * np.abs(first))
    return first if same.all() else values


def cleaned_sum(first: Any, second: Any) -> Array:
    """The sum, with exact zeros where the terms cancel."""
    total = first + second
    return np.where(np.abs(total) < SAME * np.abs(first), 0.0, total)


def gather(index: Indices, width: int, factors: Array | None = None) -> Matrix:
    """The matrix that maps v to factors * v[index]."""
    data = np.ones(len(index)) if factors is None else factors
    return sp.csr_array((data, index, np.arange(len(index) + 1)), shape=(len(index), width))


def first_entries(matrix: Matrix) -> tuple[Indices, Array]:
    """The column and the value of each row's first entry; zeros for an empty row."""
    filled = np.diff(matrix.indptr) > 0
    columns, values = np.zeros(len(filled), np.intp), np.zeros(len(filled))
    starts = matrix.indptr[:-1][filled]
    columns[filled], values[filled] = matrix.indices[starts], matrix.data[starts]
    return columns, values


def is_gather(matrix: Matrix) -> bool:
    """Whether no row has more than one entry."""
    return bool(np.diff(matrix.indptr).max(initial=0) <= 1)


def tidy(matrix: Matrix) -> Matrix:
    """A CSR array with sorted entries and no stored zeros."""
    if not (matrix.data.all() and matrix.has_sorted_indices):
        matrix = matrix.sorted_indices()
        matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class Rows:
    """matrix @ z + constant, where z stacks the variables."""

    matrix: Matrix
    constant: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", tidy(self.matrix))

    @classmethod
    def fixed(cls, constant: Array, width: int) -> Rows:
        return cls(sp.csr_array((len(constant), width)), constant)

    @classmethod
    def unknowns(cls, index: Indices, width: int) -> Rows:
        return cls(gather(index, width), np.zeros(len(index)))

    @classmethod
    def stacked(cls, blocks: Sequence[Rows]) -> Rows:
        matrix = sp.vstack([block.matrix for block in blocks], format="csr")
        return cls(matrix, np.concatenate([block.constant for block in blocks]))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: Rows) -> Rows:
        if not (self.matrix.nnz and other.matrix.nnz):
            matrix = self.matrix if self.matrix.nnz else other.matrix
        else:
            matrix = self.matrix + other.matrix
        return Rows(matrix, self.constant + other.constant)

    def times(self, factors: Any, shift: Any = 0.0) -> Rows:
        """factors * rows + shift, entry by entry."""
        factors = np.broadcast_to(factors, len(self))
        return Rows(scale_rows(self.matrix, factors), factors * self.constant + shift)

    def mapped(self, linear: Matrix) -> Rows:
        if not self.matrix.nnz:
            return Rows.fixed(linear @ self.constant, self.matrix.shape[1])
        # Rows such as t − mean(t) fill a square, which cvxpy, working on x alone, never forms.
        products = np.diff(self.matrix.indptr)[linear.tocsr().indices].sum(dtype=float)
        cells = min(products, linear.shape[0] * self.matrix.shape[1])
        if cells > MOST_CELLS + 20 * (linear.nnz + self.matrix.nnz):
            raise Untranslatable("too many rows that each depend on many others")
        return Rows(linear @ self.matrix, linear @ self.constant)

    def take(self, index: Indices) -> Rows:
        if len(index) == len(self) and np.array_equal(index, np.arange(len(self))):
            return self
        return Rows(self.matrix[index], self.constant[index])

    def value(self, z: Array) -> Array:
        return self.matrix @ z + self.constant

    @cached_property
    def lead(self) -> Array:
        """Each row's first coefficient."""
        return first_entries(self.matrix)[1]

    @cached_property
    def direction(self) -> Matrix:
        """The matrix, with each row's first coefficient made 1."""
        data = self.matrix.data / np.repeat(self.lead, np.diff(self.matrix.indptr))
        return sp.csr_array((data, self.matrix.indices, self.matrix.indptr), self.matrix.shape)


def align(
    vectors: Sequence[Rows], *, keep_shift: bool = False
) -> tuple[Rows, list[tuple[Array, Array]]] | None:
    """One vector s, and for each given one the α and β that make it α s + β, row by row.

    α and β have one entry where all rows share them. None if there is no such s. With
    `keep_shift`, s is zero where the first vector is.
    """
    moving = [vector for vector in vectors if vector.matrix.nnz] or [vectors[0]]
    first = moving[0]
    direction, covered = first.direction, first.lead != 0
    for vector in moving[1:]:
        both = covered & (vector.lead != 0)
        mine, theirs = direction, vector.direction
        if not both.all():
            mine, theirs = (tidy(scale_rows(matrix, both * 1.0)) for matrix in (mine, theirs))
            direction = tidy(direction + scale_rows(vector.direction, ~covered * 1.0))
            covered = covered | (vector.lead != 0)
        if not _is_same(mine, theirs):
            return None
    scale, shift = np.ones(len(first)), np.zeros(len(first))
    if first.lead.all():
        shifts = [squeezed(v.constant / v.lead) for v in moving if v.lead.all()]
        # Rows keep the first vector's own scale and shift, unless all lie around the plain ones.
        uniform = np.concatenate(shifts) if all(len(one) == 1 for one in shifts) else None
        if keep_shift or uniform is None or uniform.min() > 0 or uniform.max() < 0:
            shift = first.constant / first.lead
        if len(squeezed(first.lead)) > 1:
            scale = first.lead
    base = Rows(direction, shift).times(scale)
    slopes = [vector.lead / scale for vector in vectors]
    return base, [
        (squeezed(slope), _intercept(vector.constant, slope * base.constant))
        for vector, slope in zip(vectors, slopes, strict=True)
    ]


def _intercept(constant: Array, explained: Array) -> Array:
    rest = cleaned_sum(constant, -explained)
    # Row by row, the difference carries the rounding of its terms.
    rounding = 1e-15 * (np.abs(explained) + np.abs(explained[:1]))
    return rest[:1] if (np.abs(rest - rest[:1]) <= rounding).all() else squeezed(rest)


def _is_same(first: Matrix, second: Matrix) -> bool:
    return (
        np.array_equal(first.indptr, second.indptr)
        and np.array_equal(first.indices, second.indices)
        and bool((np.abs(first.data - second.data) <= SAME * np.abs(first.data)).all())
    )
