"""The certificate over all rows, from one pass."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from robustcvx.fitting.certificate import Certificate, Examination, Witness
from robustcvx.fitting.driver import Driver
from robustcvx.fitting.layout import Layout
from robustcvx.fitting.tall.fold import Fold, Pass
from robustcvx.fitting.tall.model import Model


def prove(recipe: Pass, fold: Fold, weight: float, scale: float | None, tol: float) -> Certificate:
    """Judge a pass's point, at the `scale` that its own residuals give.

    The folded rows have their dual values from the pass, and their gaps are summed there. The
    kept rows, the limits and the penalties must balance them. That is the ordinary certificate of
    the kept rows with the folded ones as one linear term, whose dual value cannot move.
    """
    x, gauge, kept, pull = recipe.judged, recipe.gauge, fold.kept, fold.pull
    assert x is not None
    gap, size = fold.gap, fold.size
    if scale is not None and gauge.scale is not None and pull is not None:
        # All folded dual values grow with the threshold, which bounds what each adds to the gap.
        ratio, part = scale / gauge.scale, gauge.part
        moved = weight * getattr(part, "softness", 0.0) * ((ratio - 1) * part.high) ** 2 / 2
        gap = (math.sqrt(max(ratio, 1.0) * gap) + math.sqrt(moved)) ** 2
        gauge, pull, size = gauge.at_scale(scale), pull * ratio, size * min(ratio, 1.0)
    model, z = Model(kept.counted(), gauge, recipe.frame, recipe.anchor, pull), None
    if gauge.goal.has_kink and model.is_plain and x is recipe.anchor:
        t = kept.residuals(x, gauge.unit)
        z, sizes = recipe.duals(kept, t), np.abs(t)
        count = min(3 * len(x) + 10, len(t) - 1)
        keep = sizes <= max(gauge.tie, np.partition(sizes, count)[count])
        model, z = model.narrowed(keep, z), np.where(sizes <= gauge.tie, z, np.nan)[keep]
    layout = Layout(model.problem())
    examination = Examination(layout, x)
    task = examination.task
    violation = examination.violation * max(task.unit, 1.0)
    if violation > tol and x is recipe.anchor:
        return Certificate(math.inf, violation, tol)
    factor = math.exp(min(task.log_factor, 700.0))
    if gauge.goal.is_minimax:
        size = examination.size * factor
    elif gauge.goal.penalties:
        form = task.form
        penalties = replace(form, groups=tuple(g for g in form.groups if not g.observed))
        size += penalties.size(examination.t) * factor
    if not 0 < size < math.inf:
        # A perfect fit under a steep loss has no size, and its rows no gap.
        return Certificate(0.0 if size == gap == 0 else math.inf, violation, tol)
    share = examination.size * factor / size
    allowed = (tol - gap / size) / share
    if not allowed > 0 and x is recipe.anchor:
        return Certificate(math.inf, violation, tol)
    own = math.inf
    if z is not None and recipe.sieve.thins_ties:
        guess = task.form.slopes(examination.t) * (factor / task.unit)
        guess[: len(z)] = np.where(np.isnan(z), guess[: len(z)], z * model.rows.mass)
        own = examination.gap(Witness(guess, 1.0, 0.0, None))
    if not own <= allowed:
        own = Driver(layout, recipe.anchor).judge(examination, allowed).gap
    return Certificate(gap / size + own * share, violation, tol)
