"""Whether an optimum is unique: that of a linear programme, and an intercept under any loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from robustcvx.driver.driver import Driver
from robustcvx.linalg.matrices import column_peaks
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Evaluation
from robustcvx.standardise.layout import Layout

# A shift of this many times the largest residual takes every row out of a dead zone.
_FAR_SHIFT = 1e3
# An objective that changes by a smaller share than this has changed by rounding.
_SAME_OBJECTIVE = 1e-8


def unseen_intercept(optimum: Evaluation, objective: float) -> int | None:
    """The constant column, if the objective and the limits ignore it, as under a rank loss."""
    layout, x = optimum.layout, optimum.x
    problem, lift = layout.problem, layout.lift
    if not any(term.translated for term in layout.terms[: layout.losses]):
        return None
    if layout.obstacles:
        can_tell = not any(item.is_custom for item in problem.constraints)
    else:
        # With a variable of the user's for each row, an evaluation costs as much as the fit.
        can_tell = lift is not None and sum(v.size for v, _ in optimum.variables) <= len(x)
    if not can_tell or len(layout.dependent):
        return None
    peaks, means = column_peaks(problem.A), np.ones(len(problem.y)) @ problem.A / len(problem.y)
    constant = np.flatnonzero((peaks > 0) & (np.abs(means) >= (1 - 1e-12) * peaks))
    if len(constant) != 1:
        return None
    step, largest = np.zeros(len(x)), np.abs(problem.y - problem.A @ x).max()
    step[constant] = _FAR_SHIFT * largest / peaks[constant]
    for moved in (x + step, x - step):
        there = Evaluation(layout, moved, optimum.scale)
        is_same = abs(there.objective() - objective) < _SAME_OBJECTIVE * abs(objective)
        if not is_same or there.violation > _SAME_OBJECTIVE:
            return None
    return int(constant[0])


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
