"""Choose the change of unknowns for all of a problem's rows, and find the dependent columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array, Indices, Matrix
from robustcvx.linalg.basis import Basis, find_basis
from robustcvx.linalg.matrices import (
    column_peaks,
    is_sparse,
    product,
    row_squares,
    scale_rows,
    stack_rows,
)
from robustcvx.solvers.form import Design

if TYPE_CHECKING:
    from robustcvx.standardise.layout import Layout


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


def condition(layout: Layout, keep_all_unknowns: bool) -> Conditioning:
    """Balance the objective's rows. Directions that no row sees are dropped, unless kept."""
    matrix, costed = layout.matrix, layout.costed
    weights, has_limit_rows = layout.weights, costed.stop < len(layout.offset)
    basis = find_basis(matrix[costed] if has_limit_rows else matrix, weights[costed])
    dependent, normal = basis.dependent, None if has_limit_rows else basis.normal
    if len(dependent) and has_limit_rows:
        basis, dependent = _basis_with_limits(layout, dependent)
    if len(basis.dependent) and keep_all_unknowns:
        basis, normal = _basis_of_all_unknowns(layout), None
        if any(penalty.is_custom for penalty in layout.problem.penalties):
            dependent = dependent[:0]
    G, row_scale = layout.helpers.widened(product(matrix, basis.transform)), None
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


def _basis_with_limits(layout: Layout, dependent: Indices) -> tuple[Basis, Indices]:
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


def _basis_of_all_unknowns(layout: Layout) -> Basis:
    """A cvxpy expression may see any direction, so none can be dropped."""
    matrix, costed = layout.matrix, layout.costed
    identity = sp.eye_array(matrix.shape[1], format="csr")
    rows = stack_rows([matrix[costed], identity], sparse=is_sparse(matrix))
    weights = layout.weights[costed]
    return find_basis(rows, np.r_[weights, on_a_par(identity, matrix[costed], weights) ** 2])


def _reciprocal_lengths(rows: Matrix) -> Array:
    lengths = np.sqrt(row_squares(rows))
    return 1 / np.where(lengths > 0, lengths, 1.0)
