"""The scaled cone programme of a task, as a cvxpy problem again."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from robustcvx.solvers.base import Task
from robustcvx.solvers.reference import calls
from robustcvx.solvers.reference.cones import ConeProduct
from robustcvx.solvers.reference.programme import standardise
from robustcvx.solvers.reference.refinement import ACCURACY, level_of, solve_refined
from robustcvx.solvers.reference.statement import Statement


def restated(task: Task) -> tuple[Any, Any]:
    """The cvxpy problem, and the user's unknowns as an expression in its variable."""
    statement = Statement.of(task.problem, any_equivalent=True)
    programme = standardise(task, statement)
    if level_of(programme) > 1 or np.abs(programme.b).max(initial=0.0) > 1e4:
        # Only a solve shows whether the far rows leave x where it is.
        programme, _ = solve_refined(task, statement, lambda near: calls.clarabel(near, ACCURACY))
    v, size = cp.Variable(len(programme.c), name="correction"), programme.links.size
    objective = programme.c @ v
    if programme.P.nnz:
        objective += cp.quad_form(v, programme.P, assume_PSD=True) / 2
    constraints = _memberships(
        programme.cones, lambda rows: programme.b[rows] - programme.A[rows] @ v
    )
    # cvxpy bounds a dense product by NaN, and any multiple of that by 0, which misleads HiGHS.
    steps = sp.csr_array(task.unit * task.transform) @ sp.diags_array(programme.units[:size])
    return cp.Problem(cp.Minimize(objective), constraints), task.centre + steps @ v[:size]


def _memberships(cones: ConeProduct, slack: Any) -> list[Any]:
    """The constraints that put `slack(rows)` in the cones."""

    def table(rows: Any) -> Any:
        return cp.reshape(slack(rows.ravel()), rows.shape, order="C")

    found = [slack(slice(0, cones.zero)) == 0] if cones.zero else []
    if cones.nonneg:
        found.append(slack(slice(cones.zero, cones.linear)) >= 0)
    for size in np.unique(cones.soc):
        heads = cones.heads[cones.soc == size]
        found.append(cp.SOC(slack(heads), table(heads[:, None] + np.arange(1, size)), axis=1))
    for rows, i, j in cones.matrices:
        cells = np.zeros((j[-1] + 1,) * 2, dtype=np.intp)
        cells[i, j] = cells[j, i] = rows
        weights = np.where(np.eye(len(cells)), 1.0, np.sqrt(0.5))
        found.append(cp.multiply(weights, table(cells)) >> 0)
    if cones.exp:
        found.append(cp.ExpCone(*map(slack, cones.exp_rows)))
    for rows, alpha in cones.power_rows:
        found.append(cp.PowConeND(table(rows[:, :-1]), slack(rows[:, -1]), alpha, axis=1))
    return found
