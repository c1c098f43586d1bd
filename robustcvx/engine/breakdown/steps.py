"""The two things that the search does to rows: draw starts, and descend from them.

The kernels do both where they are built. Otherwise the criterion's own factors and NumPy do.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustcvx import kernels
from robustcvx.arrays import Array
from robustcvx.engine.breakdown.rows import Rows, independent_rows
from robustcvx.kernels import breakdown as compiled
from robustcvx.model.redescending import Tukey
from robustcvx.model.residual_scales import ResidualScale

MOST_STEPS = 1000
# How far a step may still move the fit, in scales: to rank starts, to rank ends, and at the last.
ROUGH, CLOSE, EXACT = 1e-2, 1e-4, 1e-11
# Rows whose singular values are in this ratio may depend on each other.
_DEPENDENT = 1e-8


def elemental_fits(rows: Rows, count: int, random: np.random.Generator) -> Array:
    """Exact fits through random rows, passing over a row that depends on those drawn before it.

    So a dummy that few rows have is in every start. Koller and Stahel (2017), "Nonsingular
    subsampling for regression S estimators with categorical predictors", Computational Statistics
    32, 631-646.
    """
    if kernels.available():
        return compiled.elemental_fits(rows.matrix, rows.y, count, int(random.integers(2**63)))
    draws = random.random((count, len(rows.y)))
    subsets = draws.argpartition(rows.rank - 1, axis=1)[:, : rows.rank]
    values = np.linalg.svd(rows.matrix[subsets], compute_uv=False)
    for index in np.flatnonzero(values[:, -1] <= _DEPENDENT * values[:, 0]):
        subsets[index] = independent_rows(rows.matrix, random)
    return np.asarray(np.linalg.pinv(rows.matrix[subsets]) @ rows.y[subsets][:, :, None])[:, :, 0]


def descend(
    rows: Rows, criterion: ResidualScale, starts: Array, steps: int, tol: float
) -> tuple[Array, Array]:
    """Up to `steps` of reweighted least squares from each start: the ends, and values to rank them.

    A descent ends when a step moves the fit by less than `tol` scales.
    """
    criterion = replace(criterion, weights=rows.weights, floor=rows.floor)
    if kernels.available():
        return compiled.descend(
            rows.matrix,
            rows.y,
            rows.weights,
            starts,
            threshold=criterion.bisquare_threshold,
            target=criterion.target,
            floor=rows.floor,
            steps=steps,
            tol=tol,
        )
    ends, values = np.array(starts), np.empty(len(starts))
    for index, point in enumerate(ends):
        is_settled = False
        for step in range(steps + 1):
            t = rows.residuals(point)
            weights = rows.weights * criterion.factors(t)
            values[index] = (weights * t) @ t
            if is_settled or step == steps:
                break
            change = least_squares(rows.matrix, t, weights)
            point += change
            move = weights @ (rows.matrix @ change) ** 2
            is_settled = move <= tol**2 * values[index] + rows.floor**2 * weights.sum()
    return ends, values


def least_squares(matrix: Array, y: Array, weights: Array) -> Array:
    """The shortest minimiser of Σ weights (y − matrix ξ)²."""
    roots = np.sqrt(weights)
    return np.asarray(np.linalg.lstsq(matrix * roots[:, None], y * roots)[0])


def descend_at_scale(
    rows: Rows, start: Array, threshold: float, scale: float, tol: float = EXACT
) -> Array:
    """A descent on the bisquare loss. Without the kernels it is only rough, whatever `tol`."""
    if not kernels.available():
        point, loss = np.array(start), Tukey(threshold)
        for _ in range(MOST_STEPS):
            t = rows.residuals(point)
            weights = rows.weights * loss.weight(t / scale)
            change = least_squares(rows.matrix, t, weights)
            point += change
            if weights @ (rows.matrix @ change) ** 2 <= (ROUGH * scale) ** 2 * weights.sum():
                break
        return point
    ends, _ = compiled.descend(
        rows.matrix,
        rows.y,
        rows.weights,
        start[None],
        threshold=threshold,
        target=float(rows.weights.sum()),
        floor=rows.floor,
        steps=MOST_STEPS,
        tol=tol,
        held_scale=scale,
    )
    return np.asarray(ends[0])
