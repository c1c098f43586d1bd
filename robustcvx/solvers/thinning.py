"""Late in a sparse linear programme, factor only the rows that still matter.

Rows that are clearly off their kinks add next to nothing to GᵀDG. Without them the matrix is close
to that of a basis, whose factor has little fill. The steps are then slightly inexact, but each one
corrects the last, since the right-hand side keeps every row.
"""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array, Mask, Matrix
from robustcvx.linalg.matrices import is_sparse
from robustcvx.linalg.normal import Normal, SparseNormal
from robustcvx.solvers.form import Form

_LEAST_UNKNOWNS = 2_000
# A row is slack below this stiffness and this leverage.
_SLACK_STIFFNESS, _SLACK_LEVERAGE = 0.03, 1e-3
# Wait until no more than this share of the rows beyond a basis is stiff.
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


def is_worth_thinning(form: Form) -> bool:
    """Whether the factor is likely to be most of the work."""
    count, size = form.G.shape
    return form.is_linear and is_sparse(form.G) and _LEAST_UNKNOWNS <= size <= count / 2


def thinned(form: Form, stiffness: Array) -> PartialNormal | None:
    """The rows that matter, or None while too many do. The form's normal must hold `stiffness`."""
    G, (count, size) = form.G, form.G.shape
    kept = stiffness > _SLACK_STIFFNESS * form.design.metric
    if not size <= np.count_nonzero(kept) <= size + _SPARE_KEPT * (count - size):
        return None
    # A slack row still matters if little else holds its direction. Random probes find those.
    probes = np.sqrt(stiffness) * np.random.default_rng(0).standard_normal((3, count))
    leverage = stiffness * np.mean([(G @ form.design.normal.solve(p @ G)) ** 2 for p in probes], 0)
    return PartialNormal(G, kept | (leverage > _SLACK_LEVERAGE))
