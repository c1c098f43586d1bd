"""Which rows a fit flags, and by how much."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.model.loss import LossSum
from robustcvx.model.losses import L1, Huber, Quantile
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Evaluation
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.sizes import (
    NORMAL_MEDIAN,
    ROUNDING,
    lower_median,
    noise_floor,
    spread,
    typical_size,
    weighted_median,
)

FLAGGED_SCALES = 3.0


@dataclass(frozen=True, eq=False)
class Screening:
    """The scale of the residuals, the flagged rows and their sizes in y's units."""

    scale: float
    rows: Indices
    sizes: Array


def screen(problem: Problem, x: Array, residuals: Array, fitted_scale: float | None) -> Screening:
    """Flag the rows of a fit. Rows of zero weight, and residuals that are rounding, never are."""
    loss, used = problem.loss, problem.row_weights > 0
    if isinstance(loss, LossSum) and len(loss.pairs) == 1:
        # A multiple of a loss flags what the loss does.
        loss = loss.pairs[0][1]
        problem = problem.with_loss(loss)
    sigma = 1.0 if problem.deviations is None else problem.deviations
    t = residuals / sigma
    scale = fitted_scale if fitted_scale is not None else loss.given_scale
    if isinstance(loss, Huber):
        scale = 1.0 if scale is None else scale
        cutoff = loss.threshold * scale if scale else 0.0
        sizes = np.sign(t) * np.maximum(np.abs(t) - cutoff, 0.0)
        if problem.covariance is not None:
            _correlated_outliers(problem, x, sizes)
    else:
        # A quantile fit leaves most residuals on one side on purpose.
        off_centre = isinstance(loss, Quantile) and loss.tau != 0.5
        centred = t - weighted_median(t, problem.weights) if off_centre else t
        if scale is None:
            scale = (
                1.0 if problem.has_known_precision else _residual_scale(problem, centred, len(x))
            )
        sizes = np.where(np.abs(centred) > FLAGGED_SCALES * scale, t, 0.0)
    rows = np.flatnonzero((sizes != 0) & used)
    sizes = (sizes * sigma)[rows]
    least = ROUNDING * (np.abs(problem.y[rows]) + abs(problem.A[rows]) @ np.abs(x))
    level = typical_size(residuals[used], 0.0, len(x), spread(problem.y[used]))
    if not problem.has_known_precision:
        floor = noise_floor(problem.y[used]) or ROUNDING * np.abs(problem.y - residuals).max()
        # Where most rows fit exactly, x is only as good as the rounding in all of them allows.
        least += 100 * floor * (scale <= 2 * floor)
    real = np.abs(sizes) > least + 1e-8 * level
    return Screening(float(scale), rows[real], sizes[real])


def _residual_scale(problem: Problem, t: Array, unknowns: int) -> float:
    """median|t|/0.67449, without the rows that an L1 or quantile fit must pass through.

    Of two middle values it takes the lower, since the upper may be the outlier.
    """
    sizes, weights = np.abs(t), problem.row_weights.copy()
    if isinstance(problem.loss, L1 | Quantile) and np.count_nonzero(weights) > unknowns:
        fitted = np.argpartition(np.where(weights > 0, sizes, np.inf), unknowns)[:unknowns]
        weights[fitted] -= np.minimum(weights[fitted], 1.0)
    if problem.weights is None:
        return lower_median(sizes[weights > 0]) / NORMAL_MEDIAN
    order = np.argsort(sizes)
    below = np.cumsum(weights[order] / weights.max())
    return float(sizes[order[np.searchsorted(below, below[-1] / 2 * (1 - 1e-12))]]) / NORMAL_MEDIAN


def _correlated_outliers(problem: Problem, x: Array, sizes: Array) -> None:
    """Put Fuchs' outlier variables of the correlated rows, over their σ, into `sizes`."""
    evaluation = Evaluation(Layout(problem), x)
    lift, task = evaluation.layout.lift, evaluation.task
    if lift is not None:
        sizes[lift.term.rows] = (
            0.0 if lift.term.curve is None else evaluation.t[lift.span] * task.unit
        )
