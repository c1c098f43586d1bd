"""Whether the optimum of a linear programme is unique."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustcvx.driver.driver import Driver
from robustcvx.model.problem import Problem
from robustcvx.standardise.layout import Layout


def is_unique(problem: Problem) -> bool | None:
    """Whether a linear programme has one optimum.

    The interior point ends in the middle of the optimal set, so the rows that are at a kink or a
    limit there are so at every optimum. There is one optimum if they determine x.
    """
    if not problem.loss.is_convex:
        return None
    layout = Layout(problem)
    driver = Driver(layout)
    # An auxiliary unknown may be free where x is not.
    has_loose_unknowns = any(t.stated is not None or t.tail is not None for t in layout.terms)
    if layout.obstacles or has_loose_unknowns or not driver.first_task.form.is_linear:
        return None
    if layout.transform.shape[1] < problem.A.shape[1]:
        return False
    unique = driver.solve("interior-point").outcome.unique
    form = driver.first_task.form
    is_in_doubt = unique is None or (not unique and np.median(form.noise) > 1e-12)
    if is_in_doubt and form.plain_part is not None and problem.cov is None:
        return _stays_when_perturbed(problem)
    return unique


def _stays_when_perturbed(problem: Problem) -> bool:
    """Whether a slight change of the weights, one way and the other, leaves the same optimum.

    Rounding can hide the rows at a kink. Perturbed weights still find an optimal face's two ends.
    """
    change = 1e-6 * np.random.default_rng(0).uniform(-1, 1, len(problem.y))
    layouts = [
        Layout(replace(problem, weights=problem.row_weights * (1 + t))) for t in (change, -change)
    ]
    ends = (layout.residuals(Driver(layout).solve("auto").evaluation.x) for layout in layouts)
    (one, noise), (other, _) = ends
    return bool((np.abs(one - other) <= 100 * noise + 1e-8 * layouts[0].level(one, noise)).all())
