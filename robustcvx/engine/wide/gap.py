"""The duality gap of `Certificate` for one curve and a lasso, with no matrix to factor.

With g = Aᵀz and s its nearest point in [−lasso, lasso], the penalty's rows add
lasso|x| − s x + (ridge x − (g − s))²/(2 ridge) to the gap of the loss's rows. Without a ridge, z is
dual feasible only if g = s. If it is so for a lasso that is stronger by the share ε, the optimum is
lower by at most that share of the penalty, so ε is added to the relative gap.
"""

from __future__ import annotations

import math

import numpy as np

from robustcvx.arrays import Array
from robustcvx.kernels.columns import PenalisedColumns
from robustcvx.linalg.basis import find_basis
from robustcvx.linalg.matrices import as_dense, magnitudes
from robustcvx.model.curve import Curve
from robustcvx.solvers.duality import DUAL_FEASIBILITY, row_gaps
from robustcvx.solvers.form import COUNTED_UNITS
from robustcvx.standardise.sizes import (
    ROUNDING,
    lower_median,
    noise_floor,
    spread,
    typical_size,
    weight_cap,
)

# Rounding in g is forgiven up to this share of the lasso.
_MOST_FORGIVEN = 1e-10


def residual_sizes(columns: PenalisedColumns, y: Array, x: Array) -> tuple[Array, Array, float]:
    """The residuals, the rounding in them, and the size of an ordinary one."""
    t = y - columns.A @ x
    noise = ROUNDING * (np.abs(y) + magnitudes(columns.A, x)) + noise_floor(y)
    telling = columns.weights > 1e-6 * columns.weights.mean()
    unknowns = int(np.count_nonzero(x))
    y_spread = spread(y[telling], unknowns)
    return t, noise, typical_size(t[telling], lower_median(noise), unknowns, y_spread)


def relative_gap(columns: PenalisedColumns, curve: Curve, y: Array, x: Array, z: Array) -> float:
    """What the dual point z, which is never trusted, proves of x among these columns."""
    weights, lasso, ridge = columns.weights, columns.lasso, columns.ridge
    t, noise, level = residual_sizes(columns, y, x)
    slopes = np.clip(z / weights, curve.low, curve.high)
    z = weights * slopes
    g, z_length = z @ columns.A, math.sqrt(z @ slopes)
    if not _is_balanced(columns, z, z_length):
        return math.inf
    nearest = np.clip(g, -lasso, lasso)
    forgiven = np.minimum(DUAL_FEASIBILITY * z_length * columns.lengths, _MOST_FORGIVEN * lasso)
    total = float(weights @ row_gaps(curve, t, slopes, noise))
    total += np.abs(x) @ np.maximum(lasso - np.sign(x) * nearest - forgiven, 0.0)
    is_round = ridge > 0
    total += ((ridge * x - (g - nearest))[is_round] ** 2 / (2 * ridge[is_round])).sum()
    is_limited = ~is_round & (lasso > 0)
    excess = (np.abs(g - nearest)[is_limited] / lasso[is_limited]).max(initial=0.0)

    reach = COUNTED_UNITS * level
    capped = np.minimum(weights, weight_cap(weights, int(np.count_nonzero(x))))
    size = capped @ curve.magnitude(np.clip(t, -reach, reach))
    # A coefficient counts as far as it moves a typical fitted value by that much.
    counted = np.minimum(np.abs(x), reach * math.sqrt(weights.sum()) / (columns.lengths + 1e-300))
    size += lasso @ counted + ridge @ counted**2 / 2
    return float(total / size + excess) if 1e-250 < size < math.inf and total >= 0 else math.inf


def _is_balanced(columns: PenalisedColumns, z: Array, z_length: float) -> bool:
    """Whether the free columns are independent, and z is orthogonal to them up to rounding."""
    free = np.flatnonzero((columns.lasso == 0) & (columns.ridge == 0))
    if not len(free):
        return True
    A = as_dense(columns.A[:, free])
    basis = find_basis(A, columns.weights)
    allowed = DUAL_FEASIBILITY * z_length * math.sqrt(columns.weights.sum())
    return not len(basis.dependent) and bool((np.abs(z @ (A @ basis.transform)) <= allowed).all())
