"""The share of y's variation that a fit explains.

The robust R² is that of Renaud and Victoria-Feser, A robust coefficient of determination for
regression, Journal of Statistical Planning and Inference 140 (2010), as robustbase computes it.
With robustness weights w, T = Σ w (y − ȳ)² about the weighted mean and E = Σ w r², it is
(T − E)/(T − E + a E). The weights shrink E, and a = E[w(z)]/E[w(z) z²] undoes that for normal z.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from robustcvx.arrays import Array
from robustcvx.engine.solve import find_solution
from robustcvx.errors import InputError
from robustcvx.inference.curves import row_curves
from robustcvx.inference.robustness import weight_function
from robustcvx.inference.sample import Sample
from robustcvx.inference.scores import score_groups
from robustcvx.model.redescending import Tukey
from robustcvx.standardise.sizes import NORMAL_MEDIAN, weighted_median

_BLOCK_ROWS = 15_000
_GRID = (np.arange(-4000, 4000) + 0.5) / 500
_DENSITY = np.exp(-(_GRID**2) / 2)


def r_squared(sample: Sample) -> float:
    """The classical R² for least squares, and else the robust one. NaN if y does not vary."""
    _check_linear(sample)
    weigh: Callable[[Array], Array] = np.ones_like
    centre, consistency = 0.0, 1.0
    if not sample.is_least_squares:
        weigh, centre, scale = _weighting(sample)
        normal = _DENSITY * weigh(scale * _GRID)
        consistency = float(normal.sum() / (normal @ _GRID**2))
    y = sample.standardise(sample.problem.y)
    ones = sample.standardise(np.broadcast_to(1.0, sample.problem.y.shape))
    # In blocks, the many temporaries of a million rows stay in the cache.
    blocks, sums = [], np.zeros(2)
    for first in range(0, len(y), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        t = sample.t[rows] - centre
        weights = sample.weights[rows] * weigh(t)
        # A rejected row may be so far out that its square overflows.
        own, t = (values * (weights > 0) for values in (y[rows], t))
        sums += np.array([own, ones[rows]]) @ (weights * ones[rows])
        blocks.append((weights, own, t, ones[rows]))
    mean = 0.0 if sample.constant_direction is None else sums[0] / sums[1]
    unit = max(float(np.abs(own - mean * level).max()) for _, own, _, level in blocks)
    if unit <= sample.noise:
        return math.nan
    total = sum(w @ ((own - mean * level) / unit) ** 2 for w, own, _, level in blocks)
    unexplained = sum(w @ (t / unit) ** 2 for w, _, t, _ in blocks)
    return float((total - unexplained) / (total + (consistency - 1) * unexplained))


def _weighting(sample: Sample) -> tuple[Callable[[Array], Array], float, float]:
    """The weight function, and the centre and the scale of the residuals that it takes.

    Under a convex loss w r² has no bound, so one gross outlier would send R² to 0. Such a fit
    gets the bisquare's weights.
    """
    fit, t = sample.fit, sample.t
    if not sample.problem.loss.is_convex and fit.scale:
        try:
            (_, curve), *others = row_curves(sample)
        except InputError:
            pass
        else:
            if not others and curve.is_robust:
                return partial(weight_function, curve, scale=fit.scale), 0.0, fit.scale
    rows = sample.some_rows
    t, weights = t[rows], None if sample.problem.weights is None else sample.weights[rows]
    # A quantile leaves most residuals on one side on purpose.
    centre = weighted_median(t, weights) if sample.constant_direction is not None else 0.0
    scale = weighted_median(np.abs(t - centre), weights) / NORMAL_MEDIAN
    scale = scale if scale > 1e-6 * sample.level else sample.level
    return Tukey(scale=scale).weight, centre, scale


def pseudo_r_squared(sample: Sample) -> float:
    """1 − (the fit's loss)/(the loss of the best constant), both at the fit's scale."""
    _check_linear(sample)
    fit, problem = sample.fit, sample.problem
    try:
        groups, unit = score_groups(sample)
    except InputError:
        raise InputError(
            "pseudo_r_squared needs a loss that is a sum over the rows, at a scale above 0; "
            "use r_squared"
        ) from None
    rest = problem.y
    if sample.constant_direction is not None:
        loss = problem.loss.at_scale(fit.scale) if problem.estimates_scale else problem.loss
        ones = np.ones(len(rest))
        bare = replace(problem, A=ones, loss=loss, names=None, constraints=(), penalty=None)
        rest = find_solution(bare)[0].residuals
    own, constant = (
        sum(g.weights @ g.curve.value(t[g.rows] / unit) for g in groups)
        for t in (sample.t, sample.standardise(rest))
    )
    return float(1 - own / constant) if constant > 0 else math.nan


def _check_linear(sample: Sample) -> None:
    if not sample.fit._is_linear:
        raise InputError("R² compares with a constant, which a nonlinear model need not hold")
