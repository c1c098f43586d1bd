"""Vectors that are affine in some unknowns, with a sparse matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.errors import Untranslatable
from robustcvx.linalg.matrices import scale_rows

#: The entries that a matrix may have beyond those that the user gave.
MOST_CELLS = 20_000_000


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
class Affine:
    """matrix @ z + constant, where z stacks the variables."""

    matrix: Matrix
    constant: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "matrix", tidy(self.matrix))

    @classmethod
    def fixed(cls, constant: Array, width: int) -> Affine:
        return cls(sp.csr_array((len(constant), width)), constant)

    @classmethod
    def unknowns(cls, index: Indices, width: int) -> Affine:
        return cls(gather(index, width), np.zeros(len(index)))

    @classmethod
    def stacked(cls, blocks: Sequence[Affine]) -> Affine:
        if len(blocks) == 1:
            return blocks[0]
        matrix = sp.vstack([block.matrix for block in blocks], format="csr")
        return cls(matrix, np.concatenate([block.constant for block in blocks]))

    def __len__(self) -> int:
        return len(self.constant)

    def __add__(self, other: Affine) -> Affine:
        if not (self.matrix.nnz and other.matrix.nnz):
            matrix = self.matrix if self.matrix.nnz else other.matrix
        else:
            matrix = self.matrix + other.matrix
        return Affine(matrix, self.constant + other.constant)

    def times(self, factors: Any, shift: Any = 0.0) -> Affine:
        """factors * rows + shift, entry by entry."""
        if np.ndim(factors) == 0:
            return Affine(self.matrix * factors, factors * self.constant + shift)
        factors = np.broadcast_to(factors, len(self))
        return Affine(scale_rows(self.matrix, factors), factors * self.constant + shift)

    def mapped(self, linear: Matrix) -> Affine:
        if not self.matrix.nnz:
            return Affine.fixed(linear @ self.constant, self.matrix.shape[1])
        # Rows such as t − mean(t) fill a square, which cvxpy, working on x alone, never forms.
        products = np.diff(self.matrix.indptr)[linear.tocsr().indices].sum(dtype=float)
        cells = min(products, linear.shape[0] * self.matrix.shape[1])
        if cells > MOST_CELLS + 20 * (linear.nnz + self.matrix.nnz):
            raise Untranslatable("too many rows that each depend on many others")
        return Affine(linear @ self.matrix, linear @ self.constant)

    def take(self, index: Indices) -> Affine:
        if len(index) == len(self) and np.array_equal(index, np.arange(len(self))):
            return self
        return Affine(self.matrix[index], self.constant[index])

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
