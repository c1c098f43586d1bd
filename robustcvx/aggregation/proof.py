"""The certificate over all rows, from one pass."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from robustcvx.aggregation.descent import Bowl
from robustcvx.aggregation.fold import Fold, Pass
from robustcvx.aggregation.gauge import Gauge
from robustcvx.aggregation.kinked import balancing_signs, from_signs
from robustcvx.aggregation.model import Model
from robustcvx.aggregation.vertex import find_vertex
from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.model.parts import Piece
from robustcvx.proof.certificate import Certificate, DualPoint, Evaluation
from robustcvx.solvers import duality
from robustcvx.standardise.layout import Layout


def prove(
    recipe: Pass, fold: Fold, weight: float, scale: float | None, tol: float, is_thorough: bool
) -> Certificate:
    """Judge a pass's point, at the `scale` that its own residuals give.

    The folded rows have their dual values from the pass, and their gaps are summed there. The
    kept rows, the limits and the penalties must balance them. That is the ordinary certificate of
    the kept rows with the folded ones as one linear term, whose dual value cannot move. Only if
    it `is_thorough` is that small problem solved for a dual point.
    """
    x, gauge, pull, gap, size = recipe.judged, recipe.gauge, fold.pull, fold.gap, fold.size
    assert x is not None
    if scale is not None and gauge.scale and pull is not None and not gauge.goal.is_quadratic:
        # All folded dual values grow with the threshold, which bounds what each adds to the gap.
        ratio, part = scale / gauge.scale, gauge.part
        assert isinstance(part, Piece)
        moved = weight * part.softness * ((ratio - 1) * part.high) ** 2 / 2
        gap = (math.sqrt(max(ratio, 1.0) * gap) + math.sqrt(moved)) ** 2
        gauge, pull, size = gauge.at_scale(scale), pull * ratio, size * min(ratio, 1.0)
    model, z = Model(fold.kept.counted(), gauge, recipe.frame, recipe.anchor, pull), None
    if gauge.goal.has_kink and model.is_plain and x is recipe.anchor and not recipe.is_idle:
        model, z = _at_the_kink(model)
        if z is None and not is_thorough:
            return Certificate(math.inf, 0.0, tol)
    layout = Layout(model.problem())
    evaluation = Evaluation(layout, x)
    task = evaluation.task
    violation = _violation(evaluation, gauge)
    factor = math.exp(min(task.log_factor, 700.0))
    if gauge.goal.is_minimax:
        size = evaluation.size * factor
    elif gauge.goal.penalties:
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
        duals[: len(z)] = z * model.rows.mass
        dual = DualPoint(duals, 1.0, 0.0, None)
    own = evaluation.certificate(dual, max(allowed, 0.0)).gap
    if is_thorough and not own <= allowed:
        own = min(own, Driver(layout, recipe.anchor).judge(evaluation, max(allowed, 0.0)).gap)
    return Certificate(gap / size + own * share, violation, tol)


def _violation(evaluation: Evaluation, gauge: Gauge) -> float:
    """The excess over a limit, against a typical residual of all rows and not of the kept ones."""
    form, unit = evaluation.task.form, evaluation.task.unit
    if form.lower is None or form.upper is None or gauge.goal.exponent > 2:
        return evaluation.violation
    form = replace(form, noise=form.noise * unit, lower=form.lower * unit, upper=form.upper * unit)
    return duality.violation(form, evaluation.t * unit)


def _at_the_kink(model: Model) -> tuple[Model, Array | None]:
    """The model on the rows at or next to the kink, and their dual values if they are found."""
    part, tie = model.gauge.part, model.gauge.tie
    t = model.rows.residuals(model.anchor, model.gauge.unit)
    t[np.abs(t) <= model.rows.noise(model.anchor) / model.gauge.unit] = 0.0
    sizes, count = np.abs(t), min(model.frame.rank + 20, len(t) - 1)
    keep = sizes <= max(tie, np.partition(sizes, count)[count])
    model, t, tied = model.narrowed(keep, part.slope(t)), t[keep], sizes[keep] <= tie
    bowl, signs = Bowl.of(model).symmetric(part, None), None
    if np.count_nonzero(tied) > count:
        signs = balancing_signs(bowl, t, tied)
    if signs is None and len(t) < 50 * count:
        found = find_vertex(bowl.G, t, bowl.weights, bowl.pull)
        signs = None if found is None else found[1]
    return model, None if signs is None else from_signs(part, signs)
