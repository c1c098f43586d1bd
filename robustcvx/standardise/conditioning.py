"""Choose the change of unknowns for all of a problem's rows, and find the dependent columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Mask, Matrix
from robustcvx.linalg.basis import Basis, find_basis
from robustcvx.linalg.matrices import (
    column_peaks,
    column_squares,
    is_sparse,
    product,
    row_squares,
    scale_rows,
    stack_rows,
)
from robustcvx.linalg.normal import normal_equations
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term
from robustcvx.solvers.form import Design
from robustcvx.standardise.sizes import lower_median

# A limit whose row whitening stretches by less than this costs the solvers at most two digits.
_MOST_STRETCH = 1e2
# A limit binds where meeting it alone would move a column's part by this many typical residuals.
_GROSS = 10.0


class StackedRows(Protocol):
    """What is needed of a `Layout`."""

    problem: Problem
    matrix: Matrix
    offset: Array
    weights: Array
    lower: Array | None
    upper: Array | None
    costed: slice

    @property
    def penalty_terms(self) -> list[tuple[Term, slice]]: ...


@dataclass(frozen=True, eq=False)
class Conditioning:
    """x = transform @ ξ, and the rows as functions of ξ.

    Attributes
    ----------
    dependent : array
        The columns that neither the objective nor an equality tells apart.
    row_scale : array or None
        Rows that only carry limits are scaled to unit length, since their own scale is arbitrary.
    """

    transform: Matrix
    dependent: Indices
    design: Design
    row_scale: Array | None


def condition(layout: StackedRows, keep_all_unknowns: bool, whiten: bool = True) -> Conditioning:
    """Balance the objective's rows. Directions that no row sees are dropped, unless kept."""
    matrix, costed = layout.matrix, layout.costed
    weights, has_limit_rows = layout.weights, costed.stop < len(layout.offset)
    basis = find_basis(matrix[costed] if has_limit_rows else matrix, weights[costed])
    dependent, normal = basis.dependent, None if has_limit_rows else basis.normal
    if len(dependent) and has_limit_rows:
        basis, dependent = _basis_with_limits(layout, dependent)
    elif has_limit_rows and (binding := _binding_limits(layout, basis)).any():
        basis = _with_limit_rows(layout, binding)
    if not whiten:
        basis, normal = _unwhitened_basis(layout), None
    elif len(basis.dependent) and keep_all_unknowns:
        basis, normal = _basis_of_all_unknowns(layout), None
        others: Any = *layout.problem.penalties, *layout.problem.constraints
        if any(item.is_custom for item in others):
            dependent = dependent[:0]
    G, row_scale = product(matrix, basis.transform), None
    if has_limit_rows:
        row_scale = np.r_[np.ones(costed.stop), _reciprocal_lengths(G[costed.stop :])]
        G = scale_rows(G, row_scale)
    metric = np.where(weights > 0, weights, 1.0)
    for _, span in layout.penalty_terms:
        metric[span] = _reciprocal_lengths(G[span]) ** 2
    return Conditioning(basis.transform, dependent, Design(G, metric, normal), row_scale)


def on_a_par(rows: Matrix, matrix: Matrix, weights: Array) -> Array:
    """Factors that make each of `rows` about as long as a weighted row of `matrix`."""
    peaks = column_peaks(scale_rows(matrix, np.sqrt(weights)))
    scaling = sp.diags_array(1 / np.where(peaks > 0, peaks, peaks.max() or 1.0))
    return _reciprocal_lengths(rows @ scaling)


def _stretches(rows: Matrix, par: Array, basis: Basis) -> Array:
    """How many times longer than an observation's row each of these becomes by the transform."""
    size = max(basis.transform.shape[1], 1)
    return par * np.sqrt(row_squares(product(rows, basis.transform)) / size)


def _binding_limits(layout: StackedRows, basis: Basis) -> Mask:
    """The rows of limits that must shape the basis, since they hold nearly dependent columns.

    Whitening such columns turns x ≥ 0 into nearly parallel rows, and the feasible set into a
    needle. So where least squares breaks those limits grossly, all that lie near count as rows.
    """
    first, matrix = layout.costed.stop, layout.matrix
    rows, costed, weights = matrix[first:], matrix[:first], layout.weights[:first]
    par = on_a_par(rows, costed, weights)
    is_stretched = _stretches(rows, par, basis) > _MOST_STRETCH
    if not is_stretched.any() or layout.lower is None or layout.upper is None:
        return np.zeros(len(par), dtype=bool)
    G, y = product(costed, basis.transform), layout.offset[:first]
    (normal := normal_equations(G)).factor(weights)
    step = normal.solve((weights * y) @ G)
    typical = np.sqrt(weights @ (y - G @ step) ** 2 / weights.sum())
    lower, upper = (side[first:] - layout.offset[first:] for side in (layout.lower, layout.upper))
    t = -(rows @ (basis.transform @ step))
    is_broken = par * np.maximum(lower - t, t - upper) > _GROSS * typical
    is_near = par * np.minimum(np.abs(lower), np.abs(upper)) <= _MOST_STRETCH * np.abs(y).max()
    return is_stretched & (is_broken | is_near) & (is_broken & is_stretched).any()


def _with_limit_rows(layout: StackedRows, chosen: Mask) -> Basis:
    matrix, first = layout.matrix, layout.costed.stop
    rows, weights = first + np.flatnonzero(chosen), layout.weights[:first]
    par = on_a_par(matrix[rows], matrix[:first], weights)
    return find_basis(matrix[np.r_[:first, rows]], np.r_[weights, par**2])


def _unwhitened_basis(layout: StackedRows) -> Basis:
    """The user's own unknowns. Large columns are scaled down, but small ones are not magnified."""
    costed, weights = layout.matrix[layout.costed], layout.weights[layout.costed]
    sizes = np.sqrt(column_squares(costed, weights / weights.sum()))
    sizes = np.maximum(sizes, lower_median(sizes[sizes > 0]) or 1.0)
    return Basis(sp.diags_array(1 / sizes, format="csr"), np.zeros(0, dtype=np.intp))


def _basis_with_limits(layout: StackedRows, dependent: Indices) -> tuple[Basis, Indices]:
    """Limits can see directions that the objective does not, and equalities can settle them."""
    matrix, first = layout.matrix, layout.costed.stop
    weights = np.r_[
        layout.weights[:first],
        on_a_par(matrix[first:], matrix[:first], layout.weights[:first]) ** 2,
    ]
    settling = (layout.lower == layout.upper) | (layout.weights > 0)
    basis = find_basis(matrix, weights)
    if settling.all():
        dependent = basis.dependent
    elif settling[first:].any():
        rows = np.flatnonzero(settling)
        dependent = find_basis(matrix[rows], weights[rows]).dependent
    return basis, dependent


def _basis_of_all_unknowns(layout: StackedRows) -> Basis:
    """A cvxpy expression may see any direction, so none can be dropped."""
    matrix, costed = layout.matrix, layout.costed
    identity = sp.eye_array(matrix.shape[1], format="csr")
    rows = stack_rows([matrix[costed], identity], sparse=is_sparse(matrix))
    weights = layout.weights[costed]
    par = on_a_par(identity, matrix[costed], weights)
    return find_basis(rows, np.r_[weights, par**2])


def _reciprocal_lengths(rows: Matrix) -> Array:
    lengths = np.sqrt(row_squares(rows))
    return 1 / np.where(lengths > 0, lengths, 1.0)
