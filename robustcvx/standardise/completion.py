"""Complete an x with the auxiliary unknowns that are best for it."""

from __future__ import annotations

import numpy as np

from robustcvx.arrays import Array
from robustcvx.solvers.base import Task
from robustcvx.solvers.feasibility import best_auxiliary
from robustcvx.standardise.layout import Layout

# A solve that moves the unknowns by more typical residuals than this is repeated from its end.
_NEAR, _MOST_ROUNDS = 1e2, 6


def completed(
    layout: Layout, x: Array, scale: float | None, auxiliary: Array | None
) -> tuple[Task, Array]:
    """The task around x, and the rows of its form there.

    The user's own variables are taken from `auxiliary`, where a solver has given them. Any other
    unknown that has no closed form is solved for.
    """
    task, lift = layout.task(x, scale, auxiliary=auxiliary), layout.lift
    coupled = [index for index, term in enumerate(task.terms) if term.coupling is not None]
    if lift is None or not (coupled or (lift.variables and auxiliary is None)):
        return task, task.form.at_origin
    step = _best_step(task)
    for _ in range(_MOST_ROUNDS if lift.variables else 0):
        # Around their values, a gross outlier that they have taken up no longer costs digits.
        task = layout.task(x, scale, auxiliary=task.restore_auxiliary(step))
        is_near = np.abs(step).max() < _NEAR
        step = 0 * step if is_near and not coupled else _best_step(task)
        if is_near:
            break
    t = task.form.residuals(step)
    for index in coupled:
        # Outlier variables that are only rounding are zero, or a large threshold would cost.
        rows = lift.spans[index].start + np.arange(len(task.terms[index].offset))
        t[rows] *= np.abs(t[rows]) > 1e-12 + task.form.noise[rows]
    return task, t


def _best_step(task: Task) -> Array:
    size = task.transform.shape[1]
    return np.concatenate([np.zeros(size), best_auxiliary(task.form, size)])
