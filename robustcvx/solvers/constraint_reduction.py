"""Late in a sparse linear programme, factor only the rows that still matter.

Rows that are clearly off their kinks add next to nothing to GᵀDG. Without them the matrix is close
to that of a basis, whose factor has little fill. The steps are then slightly inexact, but each one
corrects the last, since the right-hand side keeps every row. See Tits, Absil and Woessner,
"Constraint reduction for linear programs with many inequality constraints", SIAM Journal on
Optimization 17, 2006.
"""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Mask, Matrix
from robustcvx.linalg.matrices import is_sparse
from robustcvx.linalg.normal import Normal, SparseNormal
from robustcvx.solvers.form import Form

_LEAST_UNKNOWNS = 2_000
# A row is slack below this curvature and this leverage.
_SLACK_CURVATURE, _SLACK_LEVERAGE = 0.03, 1e-3
# Wait until no more than this share of the rows beyond a basis is not slack.
_SPARE_KEPT = 0.18


class PartialNormal(Normal):
    """The normal equations of some rows of a sparse matrix, as if the others had no weight."""

    def __init__(self, matrix: Matrix, kept: Mask) -> None:
        self._kept = np.flatnonzero(kept)
        self._inner = SparseNormal(matrix[self._kept])

    def factor(self, weights: Array) -> None:
        self._inner.factor(weights[self._kept])

    def solve(self, rhs: Array) -> Array:
        return self._inner.solve(rhs)

    def suffices(self, weights: Array, change: Array) -> bool:
        """Whether the rows left out would have resisted this change of the residuals but little."""
        work = weights * change**2
        return bool(work[self._kept].sum() >= 0.9 * work.sum())


def is_worth_reducing(form: Form) -> bool:
    """Whether the factor is likely to be most of the work."""
    count, size = form.G.shape
    is_all_sparse = is_sparse(form.G) and not form.design.dense_width
    return form.is_linear and is_all_sparse and _LEAST_UNKNOWNS <= size <= count / 2


def reduced_normal(form: Form, hessian: Array) -> PartialNormal | None:
    """The rows that matter, or None while too many do. The form's normal must hold `hessian`."""
    G, (count, size) = form.G, form.G.shape
    kept = hessian > _SLACK_CURVATURE * form.design.metric
    if not size <= np.count_nonzero(kept) <= size + _SPARE_KEPT * (count - size):
        return None
    # A slack row still matters if little else holds its direction. Random probes find those.
    probes = np.sqrt(hessian) * np.random.default_rng(0).standard_normal((3, count))
    leverage = hessian * np.mean([(G @ form.design.normal.solve(p @ G)) ** 2 for p in probes], 0)
    return PartialNormal(G, kept | (leverage > _SLACK_LEVERAGE))
