"""The certificate over all rows, from one pass."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from robustcvx.aggregation.reduced import ReducedProblem
from robustcvx.aggregation.reduction import Aggregate, Reduction
from robustcvx.aggregation.scaling import Scaling
from robustcvx.aggregation.smoothing import KinkedSum, row_duals, solve_nearest
from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.proof.certificate import Certificate, DualPoint, Evaluation
from robustcvx.proof.limits import unwhitened_violation
from robustcvx.solvers import duality
from robustcvx.standardise.layout import Layout

# Beside the rows on a kink, this many of the nearest may help to balance the others.
_SPARE_ROWS = 20


def prove(reduction: Reduction, aggregate: Aggregate, tol: float, is_thorough: bool) -> Certificate:
    """Judge a pass's point.

    The aggregated rows have their dual values from the pass, and their gaps are summed there. The
    kept rows, the limits and the penalties must balance them. That is the ordinary certificate of
    the kept rows with the others as one linear term, whose dual value cannot move. Only if it
    `is_thorough` is that small problem solved for a dual point.
    """
    x, scaling, gap, size = reduction.judged, reduction.scaling, aggregate.gap, aggregate.size
    assert x is not None
    criterion, anchor, z = scaling.criterion, reduction.anchor, None
    rows = aggregate.kept.counted()
    reduced = ReducedProblem(rows, scaling, reduction.preconditioner, anchor, aggregate.descent)
    is_own = x is anchor and not reduction.zero_duals
    if criterion.has_kinks and criterion.is_convex and reduced.is_plain and is_own:
        narrowed, z = _at_the_kinks(reduced)
        if z is None and not is_thorough:
            return Certificate(math.inf, 0.0, tol)
        reduced = reduced if z is None else narrowed
    layout = Layout(reduced.problem(x))
    evaluation = Evaluation(layout, x)
    task = evaluation.task
    violation = _violation(evaluation, scaling)
    factor = math.exp(min(task.log_factor - reduced.log_gain, 700.0))
    if criterion.is_minimax:
        size = evaluation.size * factor
    elif criterion.penalties:
        penalties = replace(task.form, groups=tuple(g for g in task.form.groups if not g.observed))
        size += penalties.size(evaluation.t) * factor
    if not 0 < size < math.inf:
        # A perfect fit under a steep loss has no size, and its rows no gap.
        return Certificate(0.0 if size == gap == 0 else math.inf, violation, tol)
    share = max(evaluation.size * factor / size, 1e-300)
    allowed = (tol - gap / size) / share
    dual = None
    if z is not None:
        duals = task.form.slopes(evaluation.t) * (factor / task.unit)
        duals[: len(z)] = z
        dual = DualPoint(duals, 1.0, 0.0, None)
    own = evaluation.certificate(dual, max(allowed, 0.0)).gap
    if is_thorough and not own <= allowed:
        own = min(own, Driver(layout, anchor).judge(evaluation, max(allowed, 0.0)).gap)
    return Certificate(gap / size + own * share, violation, tol)


def _violation(evaluation: Evaluation, scaling: Scaling) -> float:
    """The excess over a limit, against a typical residual of all rows and not of the kept ones."""
    form, unit = evaluation.task.form, evaluation.task.unit
    if form.lower is None or form.upper is None or scaling.criterion.exponent > 2:
        return evaluation.violation
    form = replace(form, noise=form.noise * unit, lower=form.lower * unit, upper=form.upper * unit)
    return max(duality.violation(form, evaluation.t * unit), unwhitened_violation(evaluation.task))


def _at_the_kinks(reduced: ReducedProblem) -> tuple[ReducedProblem, Array | None]:
    """The problem on the rows at or next to a kink, and their dual values if they are found."""
    rows, scaling, origin = reduced.rows, reduced.scaling, np.zeros(reduced.preconditioner.rank)
    t, noise = reduced.residuals(reduced.anchor), rows.noise(reduced.anchor) / scaling.unit
    sizes = np.full(len(t), np.inf)
    for curve, own, _ in reduced.polylines:
        for kink in curve.kinks:
            t[own] = np.where(np.abs(t[own] - kink.knot) <= noise[own], kink.knot, t[own])
            sizes[own] = np.minimum(sizes[own], np.abs(t[own] - kink.knot))
    count, ties = len(origin) + _SPARE_ROWS, int(np.count_nonzero(sizes <= scaling.tie))
    if is_linear := scaling.criterion.is_linear:
        # Otherwise the optimum is no vertex, and rows far from a kink help to hold it.
        last = min(count, len(t) - 1)
        keep = sizes <= max(scaling.tie, np.partition(sizes, last)[last])
        reduced, t = reduced.narrowed(keep, reduced.slopes(t)[0]), t[keep]
    (total, owners), point, signs = KinkedSum.of(reduced, t), origin, None
    if ties > count:
        signs = total.balancing_signs(origin, np.abs(total.t) <= scaling.tie)
    # Among very many ties the simplex method takes longer than another pass.
    if signs is None and (len(t) < 50 * count or not is_linear):
        point, signs = solve_nearest(total, origin, len(t) if is_linear else count + ties) or (
            origin,
            None,
        )
    if signs is None:
        return reduced, None
    t = t - reduced.rows.image(reduced.preconditioner.transform @ point)
    return reduced, row_duals(reduced, t, owners, total.weights * signs)
