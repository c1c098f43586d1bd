"""Which rows a fit flags, and by how much.

The rule is stated once, on a block of rows. In memory the block is all of them, and on Dask each
median and the flagging are passes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from robustcvx.aggregation.lazy import LazyProblem
from robustcvx.aggregation.median import find_median
from robustcvx.aggregation.rows import Rows
from robustcvx.arrays import Array, Indices, Mask
from robustcvx.model.curve import Curve
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Evaluation
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.sizes import (
    NORMAL_MEDIAN,
    ROUNDING,
    noise_floor,
    spread,
    typical_size,
    weighted_median,
)

FLAGGED_SCALES = 3.0
# No solver here gives residuals more exactly than this share of a typical one.
_ACCURACY = 1e-8
# So many rows show the typical sizes of y and of the residuals.
_SAMPLE_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Screening:
    """The scale of the residuals, the flagged rows and their sizes in y's units."""

    scale: float
    rows: Indices
    sizes: Array


@dataclass(frozen=True)
class Rule:
    """Flags the rows with |t − centre| above `cutoff`. Under Huber's loss it `trims` that off."""

    scale: float
    cutoff: float
    centre: float = 0.0
    trims: bool = False

    def sizes(self, t: Array) -> Array:
        """Each row's size as an outlier, over its σ, and 0 where it is none."""
        if self.trims:
            return np.sign(t) * np.maximum(np.abs(t) - self.cutoff, 0.0)
        return np.where(np.abs(t - self.centre) > self.cutoff, t, 0.0)


class Screen:
    """The rule for one fit, which goes by the loss's curve, and the rows that it flags."""

    def __init__(self, problem: Problem, x: Array, residuals: Array, scale: float | None) -> None:
        self.problem, self.x, self.residuals, self.fitted_scale = problem, x, residuals, scale

    @cached_property
    def rule(self) -> Rule:
        problem, fitted = self.problem, self.fitted_scale
        scale, curve = problem.loss.given_scale if fitted is None else fitted, self._curve()
        is_by_rows = problem.cov is None or problem.loss.takes_covariance
        if curve is not None and is_by_rows and (threshold := curve.huber_threshold):
            cutoff = threshold if fitted is None else threshold * fitted
            return Rule(1.0 if scale is None else scale, cutoff, trims=True)
        tau = None if curve is None else curve.quantile
        # A quantile fit leaves most residuals on one side on purpose.
        centre = 0.0 if tau is None or tau == 0.5 else self._median()
        if scale is None and not problem.has_known_precision:
            # It must also pass through as many rows as it has unknowns, which tell no scale.
            scale = self._median_distance(centre, len(self.x) if tau else 0) / NORMAL_MEDIAN
        scale = 1.0 if scale is None else scale
        return Rule(scale, FLAGGED_SCALES * scale, centre)

    def _curve(self) -> Curve | None:
        """The curve that all rows share, if they do."""
        problem = self.problem
        rows = problem.stand_in if isinstance(problem, LazyProblem) else problem
        return problem.loss.sole_curve(len(rows.y))

    @cached_property
    def _t(self) -> Array:
        deviations = self.problem.deviations
        return self.residuals if deviations is None else self.residuals / deviations

    def _median(self) -> float:
        if isinstance(self.problem, LazyProblem):
            return find_median(self.problem.sketch, partial(_residuals, self.x))
        return weighted_median(self._t, self.problem.weights)

    def _median_distance(self, centre: float, skipped: int) -> float:
        """The median of |t − centre|, without the `skipped` nearest rows if there are more.

        Of two middle values it takes the lower, since the upper may be the outlier.
        """
        problem = self.problem
        if isinstance(problem, LazyProblem):
            rows, weight, _ = problem.sketch.moments
            # The trace of weight added below makes it the lower of two middle values.
            lost = skipped * (rows > skipped) * min(weight / rows, 1.0) - 1e-11 * weight
            return find_median(problem.sketch, partial(_distances, self.x, centre), lost)
        sizes, weights = np.abs(self._t - centre), problem.weights
        if weights is None:
            middle = (len(sizes) - 1 + skipped * (len(sizes) > skipped)) // 2
            return float(np.partition(sizes, middle)[middle])
        if 0 < skipped < np.count_nonzero(weights):
            fitted = np.argpartition(np.where(weights > 0, sizes, np.inf), skipped)[:skipped]
            weights = weights.copy()
            weights[fitted] -= np.minimum(weights[fitted], 1.0)
        order = np.argsort(sizes)
        below = np.cumsum(weights[order] / weights.max())
        return float(sizes[order[np.searchsorted(below, below[-1] / 2 * (1 - 1e-12))]])

    def _least_size(self, y: Array, residuals: Array) -> float:
        """The size that any row's outlier must exceed, going by a fair sample of the rows."""
        least = _ACCURACY * typical_size(residuals, 0.0, len(self.x), spread(y))
        if self.problem.has_known_precision:
            return least
        floor = noise_floor(y) or ROUNDING * float(np.abs(y - residuals).max())
        # Where most rows fit exactly, x is only as good as the rounding in all of them allows.
        return least + 100 * floor * (self.rule.scale <= 2 * floor)

    @cached_property
    def screening(self) -> Screening:
        """Rows of zero weight, and residuals that are rounding, are never flagged."""
        problem, x, rule = self.problem, self.x, self.rule
        if isinstance(problem, LazyProblem):
            pilot = problem.sketch.pilot
            least = self._least_size(pilot.y, pilot.y - pilot.A @ x)
            found = problem.sketch.source.scan(partial(_flag_block, rule.sizes, x, least))
            return Screening(rule.scale, np.concatenate(found.rows), np.concatenate(found.sizes))
        sizes, y, residuals = rule.sizes(self._t), problem.y, self.residuals
        if (labels := problem.loss.row_groups(len(y))) is not None:
            sizes = self._t * _in_long_groups(problem, self.x, labels, rule.scale)
        if rule.trims and problem.covariance is not None:
            _correlated_outliers(problem, x, sizes)
        if problem.weights is not None:
            used = problem.weights > 0
            sizes, y, residuals = sizes * used, y[used], residuals[used]
        step = len(y) // _SAMPLE_ROWS + 1
        rows = Rows(problem.A, problem.y, problem.deviations)
        found = _flag(rows, sizes, x, self._least_size(y[::step], residuals[::step]))
        return Screening(float(rule.scale), found.rows[0], found.sizes[0])


class _Flagged(NamedTuple):
    rows: list[Indices]
    sizes: list[Array]


def _flag(rows: Rows, sizes: Array, x: Array, least: float) -> _Flagged:
    """The rows whose size, which is given over σ, is more than rounding."""
    places = np.flatnonzero(sizes)
    sizes = sizes[places] if rows.sigma is None else sizes[places] * rows.sigma[places]
    rounding = ROUNDING * (np.abs(rows.y[places]) + abs(rows.A[places]) @ np.abs(x))
    real = np.abs(sizes) > rounding + least
    numbers = places + rows.first if rows.ids is None else rows.ids[places]
    return _Flagged([numbers[real]], [sizes[real]])


def _flag_block(sizes: Callable[[Array], Array], x: Array, least: float, rows: Rows) -> _Flagged:
    return _flag(rows, sizes(rows.residuals(x)), x, least)


def _residuals(x: Array, rows: Rows) -> Array:
    return rows.residuals(x)


def _distances(x: Array, centre: float, rows: Rows) -> Array:
    return np.abs(rows.residuals(x) - centre)


def _in_long_groups(problem: Problem, x: Array, labels: Indices, scale: float) -> Mask:
    """The rows of groups whose length is as rare under normal noise as a row's that is flagged."""
    seen, used = problem.whitened, problem.row_weights > 0
    with np.errstate(over="ignore"):
        squares = np.bincount(labels, ((seen.offset - seen.matrix @ x) * used) ** 2)
    limits = chdtri(np.bincount(labels, used).clip(1), chdtrc(1, FLAGGED_SCALES**2))
    return (np.sqrt(squares / limits) > scale)[labels]


def _correlated_outliers(problem: Problem, x: Array, sizes: Array) -> None:
    """Put Fuchs' outlier variables of the correlated rows, over their σ, into `sizes`."""
    evaluation = Evaluation(Layout(problem), x)
    lift, task = evaluation.layout.lift, evaluation.task
    for index, term in enumerate(task.terms):
        if lift is not None and term.coupling is not None:
            outliers = evaluation.t[lift.spans[index]][: len(term.offset)] * task.unit
            sizes[term.rows] = 0.0 if term.curve is None else outliers
