"""Minimise a smooth loss and a lasso on some columns, by proximal Newton steps.

Lee, Sun and Saunders (2014), "Proximal Newton-type methods for minimizing composite functions",
SIAM Journal on Optimization 24, 1420–1443. Each step minimises the penalty plus the loss's
second-order model. The slopes of that model after the step, z − D f, meet the penalty's conditions
exactly, so they are the dual point.

Where the curve is straight, the model gets a share of the secant's curvature, |ρ′(t)/t|.
With all of it the step is that of reweighted least squares, which always descends. The share falls
after each full step, as in Levenberg's method, but not below the relative violation.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array
from robustcvx.errors import SolverError
from robustcvx.kernels.columns import PenalisedColumns
from robustcvx.model.curve import Curve
from robustcvx.standardise.sizes import lower_median

_MOST_STEPS = 200
_LEAST_SHARE = 1e-9
# Each model is solved until its violation is this share of the one at its start.
_FORCING = 0.03
# A violation that is this share of ‖z‖ is rounding: a tenth of what the certificate allows.
_ROUNDING = 1e-13
# Below this share, a step that does not descend is put down to rounding.
_NEARLY_ROUNDING = 1e-10
# Once few rows change their curvature the model is exact, and is solved to the end.
_NEARLY_EXACT = 1e-4


@dataclass
class ProximalNewton:
    """The method, with the secant's share, which one solve hands to the next."""

    share: float = 1.0

    def minimise(
        self, columns: PenalisedColumns, curve: Curve, y: Array, x: Array, reduction: float
    ) -> tuple[Array, Array, bool]:
        """x and a dual point, once the violation of optimality has fallen by this factor.

        Also whether it has fallen to rounding, which a `reduction` of 0 asks for.
        """
        A, weights, t = columns.A, columns.weights, y - columns.A @ x
        goal, z = None, weights * curve.slope(t)
        for _ in range(_MOST_STEPS):
            gradient, length = z @ A, math.sqrt(z @ (z / weights))
            violation = _violation(columns, x, gradient)
            goal = reduction * violation if goal is None else goal
            least = _ROUNDING * length
            if not violation > max(goal, least):
                return x, z, bool(violation <= least)
            forcing = min(_FORCING, violation / (_NEARLY_EXACT * length) * _FORCING)
            target = max(forcing * violation, goal / 2, least / 4)
            self.share = min(max(self.share, violation / length), 1.0)
            curvatures = weights * self._curvatures(curve, t)
            step, change, miss = columns.minimise_model(x, gradient, curvatures, target)
            if not miss <= max(2 * target, _NEARLY_ROUNDING * length):
                break
            taken = _step_length(columns, curve, t, x, step, change)
            if not taken and (self.share == 1 or violation < _NEARLY_ROUNDING * length):
                return x, z - curvatures * change, True
            self.share = max(
                self.share * (0.1 if taken == 1 else 2 / (taken or 1e-9)), _LEAST_SHARE
            )
            x, t = x + taken * step, t - taken * change
            z = weights * curve.slope(t)
        raise SolverError("proximal Newton made no headway")

    def _curvatures(self, curve: Curve, t: Array) -> Array:
        sizes = np.abs(t)
        # A power below 2 has no finite curvature at zero.
        least = 1e-10 * (lower_median(sizes) or sizes.max() or 1.0)
        t = np.where(sizes > least, t, least)
        curvatures = np.maximum(curve.curvature(t), self.share * np.abs(curve.slope(t) / t))
        # Nor has a flat stretch any secant.
        return np.where(curvatures > 0, curvatures, 1e-3 * self.share * curvatures.mean())


def _violation(columns: PenalisedColumns, x: Array, gradient: Array) -> float:
    """The largest distance of Aᵀz from the penalty's slopes, over the column's length."""
    rest = gradient - columns.ridge * x - columns.lasso * np.sign(x)
    misses = np.abs(rest) - columns.lasso * (x == 0)
    return float((misses / (columns.lengths + 1e-300)).max(initial=0.0))


def _step_length(
    columns: PenalisedColumns, curve: Curve, t: Array, x: Array, step: Array, change: Array
) -> float:
    """The first of 1, ½, ¼, … that surely lowers the objective, or 0.

    Values would cancel beside a gross outlier. But the loss is convex, so its slopes at the middle
    and at the end of a step bound its change from above.
    """
    pull = columns.weights * change
    at_end = -pull @ curve.slope(t - change)
    for length in 0.5 ** np.arange(30):
        at_middle, move = -pull @ curve.slope(t - length / 2 * change), length * step
        growth = np.where(x * (x + move) > 0, np.sign(x) * move, np.abs(x + move) - np.abs(x))
        rise = columns.lasso @ growth + columns.ridge @ (move * (x + move / 2))
        if rise + length * (at_middle + at_end) / 2 < 0:
            return float(length)
        at_end = at_middle
    return 0.0
