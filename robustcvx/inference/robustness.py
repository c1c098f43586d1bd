"""How much each row counts in a fit: the weights of iteratively reweighted least squares.

The estimating equations Σ ψ(tᵢ) aᵢ = 0 are those of least squares with the weights ψ(tᵢ)/tᵢ.
"""

from __future__ import annotations

from typing import cast

import numpy as np
import scipy.sparse as sp

from robustcvx.arrays import Array
from robustcvx.errors import InputError
from robustcvx.inference.curves import has_unbounded_curvature
from robustcvx.inference.sample import Sample
from robustcvx.model.breakdown import HighBreakdown, unknowns_of
from robustcvx.model.curve import Curve
from robustcvx.model.loss import Loss
from robustcvx.model.term import Untranslatable

# In scales: near enough to 0 that ψ(t)/t is its limit, and far enough that rounding is no matter.
_NEAR_ZERO = 1e-6


def robustness_weights(sample: Sample) -> Array:
    """ψ(t)/t for every row of the problem, as a share of its largest value."""
    fit, problem = sample.fit, sample.problem
    t, scale = sample.standardise(fit.residuals, all_rows=True), fit.scale
    if sample.has_outlier_variables:
        weights = np.ones(len(t))
        left = 1 - fit.outlier_sizes / fit.residuals[fit.outliers]
        weights[fit.outliers] = np.clip(left, 0.0, 1.0)
        return weights
    closeness = _NEAR_ZERO * sample.level + sample.noise
    if problem.loss.is_minimax:
        return (np.abs(t) >= np.abs(sample.t).max() - closeness).astype(float)
    if not scale and problem.estimates_scale:
        return (np.abs(t) <= closeness).astype(float)
    own = cast(HighBreakdown, problem.loss)
    if problem.loss.is_high_breakdown and not own.has_smooth_scale:
        unknowns = unknowns_of(problem, sample.design.rank)
        return own.criterion(problem.row_weights, unknowns).factors(t)
    loss = problem.loss.at_scale(scale) if problem.estimates_scale else problem.loss
    try:
        curves = loss.row_curves(len(t))
    except Untranslatable:
        return _by_gradient(loss, t, problem.row_weights, closeness)
    weights = np.ones(len(t))
    for rows, curve in curves:
        weights[rows] = weight_function(curve, t[rows], max(scale, closeness))
    return weights


def _by_gradient(loss: Loss, t: Array, weights: Array, closeness: float) -> Array:
    """For a loss that ties rows together, ψ is the gradient of its statement in cvxpy."""
    import cvxpy as cp

    variable, used = cp.Variable(len(t)), weights > 0
    variable.value = t = np.copysign(np.maximum(np.abs(t), closeness), t)
    stated = loss.expression(variable, weights)
    try:
        gradient = stated.grad[variable] if len(stated.variables()) == 1 else None
    except NotImplementedError:
        gradient = None
    if gradient is None:
        raise InputError(f"{loss!r} has no gradient in cvxpy, so a row has no weight of its own")
    slopes = np.ravel(gradient.toarray() if sp.issparse(gradient) else gradient)
    ratios = np.maximum(slopes / t / np.where(used, weights, np.inf), 0.0)
    return ratios / (ratios.max() or 1.0)


def weight_function(curve: Curve, t: Array, scale: float) -> Array:
    """ψ(t)/t over its largest value."""
    # In units of the largest residual, a high power cannot overflow.
    unit = max(float(np.abs(t).max(initial=0.0)), scale) if curve.exponent > 2 else scale
    ratios = score_ratios(curve, np.append(t, [-0.0, 0.0]), scale, unit)
    return ratios[:-2] / (ratios.max() or 1.0)


def score_ratios(curve: Curve, t: Array, scale: float, unit: float | None = None) -> Array:
    """ψ(t)/t, up to a factor. If it has no limit at 0, |t| counts as a scale or more."""
    least, unit = scale if has_unbounded_curvature(curve) else _NEAR_ZERO * scale, unit or scale
    points = np.copysign(np.maximum(np.abs(t), least), t) / unit
    return np.maximum(curve.scaled(unit, -curve.log_size(unit)).slope(points) / points, 0.0)
