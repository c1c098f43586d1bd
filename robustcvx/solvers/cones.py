"""Euclidean lengths in the standard form, and the normal equations that they lead to."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.linalg.matrices import as_slice, is_sparse, stack_rows
from robustcvx.linalg.normal import Normal, normal_equations
from robustcvx.model.affine import tidy
from robustcvx.model.groups import run_lengths

# Mixing the rows of a longer tail would fill a sparse matrix.
_LONGEST_MIXED = 32


@dataclass(frozen=True, eq=False)
class Cones:
    """Each head row has the length of its tail rows v added to it: t = h + ‖v‖.

    So a rising curve on a head is a loss of a length, and an upper limit on it is a second-order
    cone. Tail rows have no curve or limit of their own. `tails` lists them, cone after cone.
    """

    heads: Indices
    tails: Indices
    sizes: Indices

    def __len__(self) -> int:
        return len(self.heads)

    @cached_property
    def owners(self) -> Indices:
        """The cone of each tail row."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def sums(self, values: Array) -> Array:
        """Add up a value for each tail row, cone by cone."""
        return np.asarray(np.bincount(self.owners, values, len(self)), dtype=float)

    def norms(self, values: Array) -> Array:
        """The length of each cone's share of `values`, which has an entry for each tail row."""
        return run_lengths(values, self.owners, len(self))

    def polar(self, values: Array) -> tuple[Array, Array]:
        """`norms`, and the unit vectors. That of a zero vector is zero."""
        lengths = self.norms(values)
        return lengths, values / np.where(lengths > 0, lengths, 1.0)[self.owners]

    def with_lengths(self, affine: Array) -> Array:
        """A value for each row of the form, with the length of each tail added to its head."""
        t = affine.copy()
        t[self.heads] += self.norms(affine[self.tails])
        return t

    def select(self, chosen: Mask) -> Cones:
        return Cones(self.heads[chosen], self.tails[chosen[self.owners]], self.sizes[chosen])


@dataclass(frozen=True, eq=False)
class ConeHessian:
    """A matrix D over all rows: diagonal, but for one block on each cone.

    With r = directionᵀ dv, a block's quadratic form is

        diagonal_head (dh + coupling · r)² + radial · r² + diagonal_tail ‖dv − r direction‖².

    Each array has an entry for each row: `direction` on tails, `radial` and `coupling` on heads.
    """

    cones: Cones
    diagonal: Array
    direction: Array
    radial: Array
    coupling: Array

    @classmethod
    def around(cls, cones: Cones, diagonal: Array) -> ConeHessian:
        """With the blocks still to be filled in."""
        count = len(diagonal)
        return cls(cones, diagonal, np.zeros(count), np.zeros(count), np.ones(count))

    def times(self, dt: Array) -> Array:
        """D dt, where dt is the change in the affine rows."""
        cones, heads, tails = self.cones, self.cones.heads, self.cones.tails
        direction, dv, image = self.direction[tails], dt[tails], self.diagonal * dt
        r = cones.sums(direction * dv)
        image[heads] = self.diagonal[heads] * (dt[heads] + self.coupling[heads] * r)
        along = self.radial[heads] * r + self.coupling[heads] * image[heads]
        across = dv - direction * r[cones.owners]
        image[tails] = self.diagonal[tails] * across + direction * along[cones.owners]
        return image


class ConeNormal:
    """Factors GᵀDG for a `ConeHessian` D, as a sum of squares of mixed rows, so nothing cancels.

    With Q = directionᵀ G_tail, the mixed rows are G_head + coupling · Q and G_tail − γ direction Q,
    where (1 − γ)² = radial / diagonal_tail. A long sparse tail is left as it is: its direction
    becomes a column, whose free unknown takes up the radial part, and Q becomes a row.
    """

    def __init__(self, G: Matrix, cones: Cones, row_lengths: Array, dense_width: int) -> None:
        self._cones, self._dense_width = cones, dense_width
        is_other = row_lengths > 0
        self._moves = is_other[cones.heads]
        is_other[cones.tails] = False
        self._others = np.flatnonzero(is_other)
        self._other_rows, self._tail_rows = G[self._others], G[as_slice(cones.tails)]
        self._starts = np.r_[0, np.cumsum(cones.sizes)]
        count = len(cones.tails)
        self._pattern = sp.csr_array(
            (np.ones(count), np.arange(count), self._starts), (len(cones), count)
        )
        self._long = np.flatnonzero((cones.sizes > _LONGEST_MIXED) & is_sparse(G))

    def factor(self, hessian: ConeHessian) -> None:
        cones, long = self._cones, self._long
        direction, across = hessian.direction[cones.tails], hessian.diagonal[cones.tails]
        coupling = hessian.coupling[cones.heads]
        # A head that x does not move only adds to the radial part.
        on_heads = hessian.diagonal[cones.heads] * coupling**2 * ~self._moves
        radial = hessian.radial[cones.heads] + on_heads
        # A block that is all radial still needs a weight for its rows.
        tangential = np.maximum(across[self._starts[:-1]], 1e-30 * radial + 1e-300)
        gamma = 1 - np.sqrt(radial / tangential)
        gamma[long] = 0.0
        Q = self._summing(direction) @ self._tail_rows
        shares = -direction * gamma[cones.owners]
        if is_sparse(Q):
            mixing = self._summing(shares)
            mixed = (tidy(mixing.copy()) if len(long) else mixing).T @ Q
        else:
            mixed = Q.take(cones.owners, axis=0)
            mixed *= shares[:, None]
        mixed += self._tail_rows
        blocks, weights = [mixed], [tangential[cones.owners]]
        if len(self._others):
            blocks.append(self._other_rows)
            if self._moves.any():
                places = np.searchsorted(self._others, cones.heads[self._moves])
                cells = coupling[self._moves], (places, np.flatnonzero(self._moves))
                onto_heads = sp.csr_array(cells, (len(self._others), len(cones)))
                blocks[-1] = self._other_rows + onto_heads @ Q
            weights.append(hessian.diagonal[self._others])
        if len(long):
            blocks.append(Q[long])
            weights.append(radial[long])
        matrix = stack_rows(blocks, sparse=is_sparse(mixed))
        if len(long):
            columns = self._summing(direction)[long].T.tocsr()
            columns.resize(matrix.shape[0], len(long))
            matrix = sp.hstack([matrix, columns], format="csr")
        self._normal: Normal = normal_equations(matrix, self._dense_width)
        self._normal.factor(np.concatenate(weights))

    def solve(self, rhs: Array) -> Array:
        return self._normal.solve(np.concatenate([rhs, np.zeros(len(self._long))]))[: len(rhs)]

    def _summing(self, factors: Array) -> Matrix:
        """The matrix that adds up each tail's rows, times these factors."""
        matrix = copy.copy(self._pattern)
        matrix.data = factors
        return matrix
