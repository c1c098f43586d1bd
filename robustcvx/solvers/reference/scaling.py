"""Units for the rows and variables of cvxpy's cone programme, whatever the user's units are.

The units of t, x and r are known. Those of the other variables and of the rows are chosen to bring
the logarithms of all entries nearest to zero, in least squares (Curtis and Reid, "On the automatic
scaling of matrices for Gaussian elimination", J. Inst. Maths Applics 10, 1972). Unlike
equilibration, that gives the same scaled programme in any units.

The rows of a cone can only be scaled in ways that map the cone onto itself. Beside one common
factor, these are: opposite factors on p and q in p q ≥ ‖w‖², which is how cvxpy writes squares
and powers; D S D for a semidefinite S; (x + a y, y, eᵃ z) in an exponential cone; and a factor on
each base of a power cone, with their weighted geometric mean on its last row.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.solvers.reference.cones import ConeProduct
from robustcvx.solvers.reference.statement import Compiled

# The weights of the equations, each far below the last. A constant may be a loose limit, so it
# only settles what the entries leave open. What is still open stays as the user wrote it: first
# the factors within a cone, and then all others.
_CONSTANT, _WITHIN_CONE, _ANY = 1e-3, 1e-7, 1e-11
# Rows whose values exceed their changes by less than this need no second scaling.
_MOST_OFFSET = 1e2


@dataclass(frozen=True, eq=False)
class Scaling:
    """Rows are taken to p and q by `rotation`, scaled by exp(`rows`), and finished by `finish`.

    Each variable has the unit exp(`columns`). Logarithms serve where |t|¹⁰⁰ would overflow.
    """

    rows: Array
    columns: Array
    rotation: Matrix | None
    finish: Matrix | None

    def multipliers(self, z: Array, log_factor: float) -> Array:
        """The multipliers of cvxpy's rows, from those of the scaled rows and objective."""
        z = (z if self.finish is None else z @ self.finish) * np.exp(self.rows + log_factor)
        return z if self.rotation is None else z @ self.rotation


def find_scaling(compiled: Compiled, origin: Array, units: Array) -> tuple[Scaling, Matrix, Array]:
    """The scaling, and the scaled A and b about `origin`. `units` is zero where it is unknown."""
    cones, A, b = compiled.cones, compiled.A, compiled.b
    if (is_void := b == np.inf).any():
        A, b = sp.csr_array(sp.diags_array(1.0 * ~is_void) @ A), np.where(is_void, 1.0, b)
    rotated = _rotated_heads(A, cones)
    rotation = _rotation(rotated, len(b), 0.5) if len(rotated) else None
    if rotation is not None:
        A, b = sp.csr_array(rotation @ A), rotation @ b
    A = A.copy()
    A.eliminate_zeros()
    b = b - A @ origin
    fit = _LogFit(A, b, units, cones, rotated)
    rows, columns = fit.solve()
    data = np.sign(A.data) * np.exp(
        np.minimum(fit.logs + rows[fit.lines] + columns[A.indices], 600)
    )
    A = sp.csr_array((data, A.indices, A.indptr), A.shape)
    b = np.sign(b) * np.exp(np.minimum(fit.constants + rows, 600))
    finish = None if rotation is None else _rotation(rotated, len(b), 1.0)
    if cones.exp:
        x, y, z = cones.exp_rows
        finish = sp.eye_array(len(b), format="csr") if finish is None else finish
        finish = finish + sp.csr_array((rows[z] - rows[y], (x, y)), finish.shape)
    if finish is not None:
        A, b = sp.csr_array(finish @ A), finish @ b
    return Scaling(rows, columns, rotation, finish), A, b


def _rotated_heads(A: Matrix, cones: ConeProduct) -> Indices:
    """The first rows of the second-order cones that are written as (p + q, p − q, 2 w)."""
    heads = cones.heads[cones.soc > 1]
    if not len(heads):
        return heads
    return heads[np.diff(sp.csr_array(A[heads].multiply(A[heads + 1])).indptr) > 0]


def _rotation(heads: Indices, count: int, factor: float) -> Matrix:
    """Replaces each of `heads` and the next row by `factor` times their sum and difference."""
    diagonal = np.ones(count)
    diagonal[heads], diagonal[heads + 1] = factor, -factor
    lines = np.r_[np.arange(count), heads, heads + 1]
    columns = np.r_[np.arange(count), heads + 1, heads]
    data = np.r_[diagonal, np.full(2 * len(heads), factor)]
    return sp.csr_array((data, (lines, columns)), (count, count))


class _LogFit:
    """The least-squares problem in the logarithms of the factors."""

    def __init__(
        self, A: Matrix, b: Array, units: Array, cones: ConeProduct, rotated: Indices
    ) -> None:
        self.A, self.cones, self.rotated, self.is_known = A, cones, rotated, units > 0
        self.lines = np.repeat(np.arange(len(b)), np.diff(A.indptr))
        with np.errstate(divide="ignore"):
            self.logs, self.constants = np.log(np.abs(A.data)), np.log(np.abs(b))
        self.known = np.log(np.where(self.is_known, units, 1.0))
        #: How much each row changes with the variables of known unit, and how large it is.
        changes, cells = np.full(len(b), -np.inf), self.is_known[A.indices]
        np.maximum.at(changes, self.lines[cells], self.logs[cells] + self.known[A.indices[cells]])
        values = np.where(changes > -np.inf, np.maximum(changes, self.constants), -np.inf)
        self.changes, self.values = self._pooled(changes), self._pooled(values)

    def _pooled(self, logs: Array) -> Array:
        """The largest entry sets the size of a norm or a matrix."""
        cones, is_pooled = self.cones, np.zeros(len(logs), dtype=bool)
        is_pooled[cones.tails] = True
        is_pooled[self.rotated + 1] = False
        for rows, _, _ in cones.matrices:
            is_pooled[rows] = True
        largest = cones.largest(np.where(is_pooled, logs, -np.inf))[cones.owners]
        return np.where(is_pooled & (logs > -np.inf), largest, logs)

    def solve(self) -> tuple[Array, Array]:
        """The logarithms of the rows' factors and of the variables' units.

        Within a cone the rows' values must be alike. But a row should have the unit of its
        changes, or a large offset would swallow the back end's digits.
        """
        within, rows = self._within_cones(), np.zeros(len(self.changes))
        is_linked = self.changes > -np.inf
        offsets = self.values[is_linked] - self.changes[is_linked]
        if within is not None and offsets.max(initial=0.0) > np.log(_MOST_OFFSET):
            rows, within = self._fit(self.values, rows, within)[0], None
        return self._fit(self.changes, rows, within)

    def _fit(self, sizes: Array, given: Array, within: Matrix | None) -> tuple[Array, Array]:
        import qdldl

        cones, (count, width) = self.cones, self.A.shape
        if not count:
            return given, self.known
        cells = ~self.is_known[self.A.indices]
        lines, columns = self.lines[cells], self.A.indices[cells]
        misses = self.logs[cells] + given[lines]
        weights = np.where(sizes > -np.inf, 1.0, _CONSTANT * (self.constants > -np.inf))
        for rows, i, j in cones.matrices:
            weights[rows[(i != j) & (sizes[rows] == -np.inf)]] = 0.0
        own = np.where(weights > 0, np.where(sizes > -np.inf, sizes, self.constants) + given, 0.0)
        # The normal equations in the logarithms of the rows, then of the columns.
        diagonal = np.r_[
            weights + np.bincount(lines, None, count), np.bincount(columns, None, width)
        ]
        right = -np.r_[
            weights * own + np.bincount(lines, misses, count), np.bincount(columns, misses, width)
        ]
        everything, columns = np.arange(count + width), columns + count
        places = np.r_[everything, lines, columns], np.r_[everything, columns, lines]
        normal = sp.csr_array((np.r_[diagonal, np.ones(2 * len(lines))], places))
        # The free parameters: a factor for each cone and each variable, then those within cones.
        owners = np.r_[cones.owners, len(cones.sizes) + np.arange(width)]
        basis = sp.csr_array((np.ones(count + width), owners, np.arange(count + width + 1)))
        ridge = np.full(basis.shape[1], _ANY)
        if within is not None:
            within = within.copy()
            within.resize((count + width, within.shape[1]))
            basis = sp.hstack([basis, within], format="csr")
            ridge = np.r_[ridge, np.full(within.shape[1], _WITHIN_CONE)]
        normal = sp.csc_matrix(basis.T @ normal @ basis)
        # The second part keeps the ridge above the rounding in a long sum.
        normal = normal + sp.diags(ridge + 1e-14 * normal.diagonal(), format="csc")
        logs = basis @ qdldl.Solver(normal).solve(right @ basis)
        return given + logs[:count], np.where(self.is_known, self.known, logs[count:])

    def _within_cones(self) -> Matrix | None:
        """The logarithms of the rows' factors for each map of a cone onto itself, as columns."""
        cones, rotated = self.cones, self.rotated
        each = np.arange(len(rotated))
        blocks: list[Any] = [(len(each), [(rotated, each, 1.0), (rotated + 1, each, -1.0)])]
        blocks += [(j[-1] + 1, [(rows, i, 0.5), (rows, j, 0.5)]) for rows, i, j in cones.matrices]
        blocks.append((cones.exp, [(cones.exp_rows[2], np.arange(cones.exp), 1.0)]))
        for rows, alpha in cones.power_rows:
            each, last = np.arange(alpha.size), np.repeat(rows[:, -1], alpha.shape[1])
            blocks.append(
                (alpha.size, [(rows[:, :-1].ravel(), each, 1.0), (last, each, alpha.ravel())])
            )
        cells, width = [], 0
        for count, parts in blocks:
            cells += [np.broadcast_arrays(rows, width + own, data) for rows, own, data in parts]
            width += count
        if not width:
            return None
        lines, columns, data = map(np.concatenate, zip(*cells, strict=True))
        return sp.csr_array((data, (lines, columns)), (len(self.changes), width))
