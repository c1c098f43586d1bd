"""A product of cones, in the order in which cvxpy lists its rows."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class ConeProduct:
    """K = {0} × R₊ × second-order × semidefinite × exponential × power cones.

    Attributes
    ----------
    soc : array
        The size of each cone s₀ ≥ ‖s₁…‖.
    psd : tuple of int
        The order of each matrix. Its rows are the upper triangle by columns, with the entries off
        the diagonal times √2.
    exp : int
        The number of cones y exp(x/y) ≤ z.
    powers : tuple of array
        Cones Π sᵢ^αᵢ ≥ |last|. Each array has one line of exponents α for each cone of one size.
    """

    zero: int
    nonneg: int
    soc: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    psd: tuple[int, ...] = ()
    exp: int = 0
    powers: tuple[Array, ...] = ()

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows of each cone, where each linear row is a cone of its own."""
        parts: list[Any] = [np.ones(self.linear), self.soc, [k * (k + 1) // 2 for k in self.psd]]
        parts += [np.full(self.exp, 3), *(np.full(len(a), a.shape[1] + 1) for a in self.powers)]
        return np.concatenate(parts).astype(np.intp)

    @cached_property
    def starts(self) -> Indices:
        """The first row of each cone."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owners(self) -> Indices:
        """The cone of each row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def linear(self) -> int:
        """The number of equalities and inequalities."""
        return self.zero + self.nonneg

    @property
    def is_polyhedral(self) -> bool:
        return self.linear == len(self.sizes)

    @property
    def heads(self) -> Indices:
        """The row s₀ of each second-order cone."""
        return self.starts[self.linear : self.linear + len(self.soc)]

    @cached_property
    def tails(self) -> Indices:
        """The other rows of the second-order cones."""
        return np.delete(self.linear + np.arange(self.soc.sum()), self.heads - self.linear)

    @cached_property
    def matrices(self) -> list[tuple[Indices, Indices, Indices]]:
        """For each semidefinite cone: its rows, and the line and column of each in the matrix."""
        starts = self.starts[self.linear + len(self.soc) :]
        cells = (np.tril_indices(order) for order in self.psd)
        return [(s + np.arange(len(i)), i, j) for s, (j, i) in zip(starts, cells, strict=False)]

    @cached_property
    def exp_rows(self) -> Indices:
        """The rows x, y and z, as three lines with an entry for each exponential cone."""
        first = self.linear + len(self.soc) + len(self.psd)
        return self.starts[first : first + self.exp] + np.arange(3)[:, None]

    @cached_property
    def power_rows(self) -> list[tuple[Indices, Array]]:
        """For each array of `powers`: the rows, with a line for each cone, and the exponents."""
        first, found = self.linear + len(self.soc) + len(self.psd) + self.exp, []
        for alpha in self.powers:
            starts = self.starts[first : first + len(alpha)]
            found.append((starts[:, None] + np.arange(alpha.shape[1] + 1), alpha))
            first += len(alpha)
        return found

    def select(self, kept: Mask) -> ConeProduct:
        """The product of some of the cones."""
        counts = [self.zero, self.nonneg, len(self.soc), len(self.psd), self.exp]
        ends = np.cumsum([*counts, *map(len, self.powers)])
        zero, nonneg, soc, psd, exp, *powers = np.split(kept, ends[:-1])
        return ConeProduct(
            int(zero.sum()),
            int(nonneg.sum()),
            self.soc[soc],
            tuple(compress(self.psd, psd)),
            int(exp.sum()),
            tuple(alpha[own] for alpha, own in zip(self.powers, powers, strict=True)),
        )

    def largest(self, values: Array) -> Array:
        """The largest of the values in each cone."""
        return np.maximum.reduceat(values, self.starts) if len(values) else values

    def tail_sums(self, values: Array) -> Array:
        """For each second-order cone, the sum of values that are given on `tails`."""
        sums: Any = np.bincount(self.owners[self.tails] - self.linear, values, len(self.soc))
        return sums

    def inside(self, point: Array, *, dual: bool = False) -> Array:
        """The point if it lies in K, or in its dual cone K*; else a point of the cone near it."""
        point = point.copy()
        if not dual:
            point[: self.zero] = 0.0
        point[self.zero : self.linear] = np.maximum(point[self.zero : self.linear], 0.0)
        if len(self.soc):
            lengths = np.sqrt(self.tail_sums(point[self.tails] ** 2))
            point[self.heads] = np.maximum(point[self.heads], lengths)
        for rows, i, j in self.matrices:
            point[rows[i == j]] -= min(np.linalg.eigvalsh(as_matrix(point[rows], i, j))[0], 0.0)
        if self.exp:
            point[self.exp_rows] = _inside_exponential(point[self.exp_rows], dual)
        for rows, alpha in self.power_rows:
            base = point[rows[:, :-1]] = np.maximum(point[rows[:, :-1]], 0.0)
            # The dual cone is Π (zᵢ/αᵢ)^αᵢ ≥ |last|.
            most = np.prod((base / alpha if dual else base) ** alpha, axis=1)
            point[rows[:, -1]] = np.clip(point[rows[:, -1]], -most, most)
        return point


def as_matrix(entries: Array, i: Indices, j: Indices) -> Array:
    """The symmetric matrix that a semidefinite cone's rows stand for."""
    matrix = np.zeros((j[-1] + 1,) * 2)
    matrix[i, j] = matrix[j, i] = np.where(i == j, entries, entries / np.sqrt(2))
    return matrix


def congruence(R: Array, rows: Indices, i: Indices, j: Indices) -> tuple[Indices, Indices, Array]:
    """The cells of the map S ↦ R S R on a semidefinite cone's rows, for a symmetric R."""
    weights = np.where(i == j, np.sqrt(0.5), 1.0)
    block = R[np.ix_(i, i)] * R[np.ix_(j, j)] + R[np.ix_(i, j)] * R[np.ix_(j, i)]
    block *= np.outer(weights, weights)
    return np.repeat(rows, len(rows)), np.tile(rows, len(rows)), block.ravel()


def _inside_exponential(rows: Array, dual: bool) -> Array:
    """Raise z or lower x, whichever is less. (u, v, w) is in K* if (u − v, −u, w) is in K."""
    x, y, z = rows
    if dual:
        x, y = x - y, -x
    y, z = np.maximum(y, 0.0), np.maximum(z, 0.0)
    with np.errstate(all="ignore"):
        least_z = np.where(y > 0, np.maximum(z, y * np.exp(x / y)), np.where(x > 0, np.inf, z))
        most_x = np.minimum(x, np.where(y > 0, y * np.log(z / y), 0.0))
    # The face y = 0, x ≤ 0 is nearest where z is zero.
    moves = np.array([least_z - z, x - most_x, y + np.maximum(x, 0.0)])
    choice = moves.argmin(axis=0)
    x = np.choose(choice, [x, most_x, np.minimum(x, 0.0)])
    y, z = np.where(choice == 2, 0.0, y), np.where(choice == 0, least_z, z)
    return np.array([-y, -y - x, z] if dual else [x, y, z])
