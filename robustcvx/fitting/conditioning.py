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
from robustcvx.model.parts import safe_exp
from robustcvx.solvers.form import Design

if TYPE_CHECKING:
    from robustcvx.fitting.layout import Layout


@dataclass(frozen=True, eq=False)
class Conditioning:
    """x = transform @ ξ, and the rows as functions of ξ.

    Attributes
    ----------
    dependent : array
        The columns that neither the objective nor an equality tells apart.
    row_scale : array or None
        Rows that only carry limits are scaled to unit length, since their own scale is arbitrary.
    stiffness : array
        How hard each row of the objective pulls, for a least-squares start.
    """

    transform: Matrix
    dependent: Indices
    design: Design
    row_scale: Array | None
    stiffness: Array


def condition(layout: Layout, keep_all_unknowns: bool) -> Conditioning:
    """Balance the objective's rows. Directions that no row sees are dropped, unless kept."""
    matrix, costed = layout.matrix, layout.costed
    stiffness, has_limit_rows = _stiffness(layout), costed.stop < len(layout.offset)
    basis = find_basis(matrix[costed] if has_limit_rows else matrix, stiffness[costed])
    dependent, normal = basis.dependent, None if has_limit_rows else basis.normal
    if len(dependent) and has_limit_rows:
        basis, dependent = _basis_with_limits(layout, stiffness, dependent)
    if len(basis.dependent) and keep_all_unknowns:
        basis, normal = _basis_of_all_unknowns(layout, stiffness), None
        if any(penalty.is_custom for penalty in layout.problem.penalties):
            dependent = dependent[:0]
    G, row_scale = layout.helpers.widened(product(matrix, basis.transform)), None
    if has_limit_rows:
        row_scale = np.r_[np.ones(costed.stop), _reciprocal_lengths(G[costed.stop :])]
        G, stiffness[costed.stop :] = scale_rows(G, row_scale), 1.0
    metric = stiffness.copy()
    for _, span in layout.penalty_terms:
        metric[span] = _reciprocal_lengths(G[span]) ** 2
    return Conditioning(basis.transform, dependent, Design(G, metric, normal), row_scale, stiffness)


def _stiffness(layout: Layout) -> Array:
    """The observations' weights; for a penalty's row, how much harder than those it pulls."""
    stiffness, unit = layout.weights.copy(), layout.y_spread
    for term, span in layout.penalty_terms:
        assert term.curve is not None
        if 2 < layout.exponent < np.inf:
            # The pull of a high power depends too much on the unit to be guessed.
            stiffness[span] = 1e-4 * _on_a_par(
                layout.matrix[span], layout, stiffness, layout.observed
            )
            continue
        unit = unit if unit < np.inf else float(np.abs(layout.offset).max()) or 1.0
        gain = safe_exp(term.curve.log_size(unit) - layout.log_size(layout.terms, unit))
        stiffness[span] = np.clip(gain * stiffness[span], 1e-60, 1e60) ** (
            2 if term.curve.is_linear else 1
        )
    return stiffness


def _on_a_par(rows: Matrix, layout: Layout, stiffness: Array, beside: slice) -> Array:
    """Weights that make each of `rows` count about as much as one of the layout's rows `beside`."""
    peaks = column_peaks(scale_rows(layout.matrix[beside], np.sqrt(stiffness[beside])))
    scaling = sp.diags_array(1 / np.where(peaks > 0, peaks, peaks.max() or 1.0))
    return _reciprocal_lengths(rows @ scaling) ** 2


def _basis_with_limits(
    layout: Layout, stiffness: Array, dependent: Indices
) -> tuple[Basis, Indices]:
    """Limits can see directions that the objective does not, and equalities can settle them."""
    matrix, first = layout.matrix, layout.costed.stop
    weights = np.r_[stiffness[:first], _on_a_par(matrix[first:], layout, stiffness, layout.costed)]
    settling = (layout.lower == layout.upper) | (layout.weights > 0)
    basis = find_basis(matrix, weights)
    if settling.all():
        dependent = basis.dependent
    elif settling[first:].any():
        rows = np.flatnonzero(settling)
        dependent = find_basis(matrix[rows], weights[rows]).dependent
    return basis, dependent


def _basis_of_all_unknowns(layout: Layout, stiffness: Array) -> Basis:
    """A cvxpy expression may see any direction, so none can be dropped."""
    matrix, costed = layout.matrix, layout.costed
    identity = sp.eye_array(matrix.shape[1], format="csr")
    rows = stack_rows([matrix[costed], identity], sparse=is_sparse(matrix))
    return find_basis(
        rows, np.r_[stiffness[costed], _on_a_par(identity, layout, stiffness, costed)]
    )


def _reciprocal_lengths(rows: Matrix) -> Array:
    lengths = np.sqrt(row_squares(rows))
    return 1 / np.where(lengths > 0, lengths, 1.0)
