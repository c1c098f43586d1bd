"""The Lagrange multipliers of a problem's constraints, in the user's units."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.driver.answer import Answer
from robustcvx.driver.driver import Driver
from robustcvx.errors import SolverError
from robustcvx.model.problem import Problem
from robustcvx.model.term import Term
from robustcvx.solvers.reference.backends import Clarabel
from robustcvx.standardise.layout import Layout

# A row with more slack than this, in typical residuals, is not at its limit.
_ACTIVE = 1e-6
# A row this near a kink may have either slope.
_AT_KINK = 1e-9


def multipliers(problem: Problem, x: Array) -> tuple[Any, ...]:
    """One entry for each constraint of a convex problem, whose optimum x is. See `Fit.duals`."""
    if not problem.constraints:
        return ()
    driver = Driver(Layout(problem), x)
    if not (driver.layout.obstacles or any(item.is_custom for item in problem.constraints)):
        answer = driver.solve("interior-point")
        if answer.is_accepted and answer.dual is not None:
            return _from_rows(answer)
    return _from_programme(driver)


def _from_rows(answer: Answer) -> tuple[Any, ...]:
    """A row's dual value is its curve's slope plus the multiplier of its limit."""
    evaluation, layout = answer.evaluation, answer.evaluation.layout
    task, t, problem = evaluation.task, evaluation.t, layout.problem
    form, width = task.form, _AT_KINK + evaluation.task.form.noise
    assert answer.dual is not None
    z = answer.dual.in_units_of(task, None)
    if form.lower is not None and form.upper is not None:
        z = z - np.clip(z, form.slopes(t - width, -1), form.slopes(t + width))
        z *= np.where(z > 0, form.upper - t, t - form.lower) <= _ACTIVE + form.noise
    z *= math.exp(min(task.log_factor - math.log(task.unit), 709.0))
    found = [
        (limit.term, limit.entries, z[limit.span] * limit.rates)
        for limit in layout.limit_rows()
        if limit.entries is not None
    ]
    # The limits of several MaxShifts may have been merged into the tightest on each row.
    merged = found.pop(0) if found and found[0][0].curve is not None else None
    results = []
    for item in problem.constraints:
        values = np.zeros(item.count(problem))
        for term in (term for term in item.terms(problem) if len(term.offset)):
            if merged is not None and term.on == "residuals" and term.is_separable:
                values[term.rows] = _claimed(term, merged[0], merged[2], problem)
                continue
            _, entries, own = found.pop(0)
            if term.groups is not None:
                entries, own = term.rows, own[np.unique(term.groups, return_inverse=True)[1]]
            values[entries] = own
        results.append(values + 0.0)
    return tuple(results)


def _claimed(term: Term, merged: Term, pool: Array, problem: Problem) -> Array:
    """The multipliers of the merged limits that are this term's, taken out of the `pool`."""
    rows: Any = term.rows
    factor, values = 1.0 if problem.sigma is None else (1 / problem.sigma)[rows], pool[rows]
    sides: list[Any] = [term.upper, term.lower, merged.upper, merged.lower]
    own, tightest = np.where(values > 0, *sides[:2]), np.where(pool > 0, *sides[2:])[rows]
    values = values * (own * factor == tightest)
    pool[rows] -= values
    return values


def _from_programme(driver: Driver) -> tuple[Any, ...]:
    """cvxpy's dual values, from the programme that has each constraint as the user wrote it."""
    from robustcvx.solvers.reference.refinement import solve_refined
    from robustcvx.solvers.reference.statement import Statement

    problem = driver.layout.problem
    statement = Statement.of(problem)
    programme, point = solve_refined(driver.first_task, statement, Clarabel().solve)
    if point.stop not in ("converged", "stalled") or not point.v.any():
        raise SolverError(f"the dual values were not found: clarabel says {point.word}")
    # An interior point leaves a trace of a multiplier on each inequality that has slack.
    z, rows = point.z.copy(), slice(programme.cones.zero, programme.cones.linear)
    slack = programme.b - programme.A @ point.v
    z[rows] *= slack[rows] <= np.maximum(z[rows], _ACTIVE)
    duals = programme.multipliers(z)
    return tuple(
        item.multipliers(problem, [_shaped(one, duals.get(one.id)) for one in stated])
        for item, stated in zip(problem.constraints, statement.limits, strict=True)
    )


def _shaped(constraint: Any, value: Any) -> Any:
    """A dual value as cvxpy would give it."""
    if value is None:
        return np.zeros(constraint.shape)
    if np.size(value) == constraint.size and len(constraint.dual_variables) == 1:
        return np.reshape(value, constraint.shape, order="F")[()]
    return value
