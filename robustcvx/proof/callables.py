"""Evaluate, through cvxpy, the declarations that could not be written as terms."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from robustcvx.model.constraints import CustomConstraint
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Task


def _least_value(expression: object, constraints: list[object]) -> float:
    """The value of an expression in constants, minimised over any variables of the user's own."""
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(expression), constraints)
    with warnings.catch_warnings():
        # The back end's doubts are about a problem that the user never stated.
        warnings.simplefilter("ignore")
        return float(problem.solve() if problem.variables() else problem.objective.value)


def _costs(problem: Problem, x: Any) -> list[Any]:
    """The callables in the objective, at a cvxpy x."""
    costs = [p.expression(x) for p in problem.penalties if p.is_custom]
    if problem.loss.is_custom:
        seen = problem.whitened
        costs.append(problem.loss.expression(seen.offset - seen.matrix @ x, seen.weights))
    return costs


def domain_limits(problem: Problem) -> list[CustomConstraint]:
    """The constraint that atoms such as log impose from within the objective, if any do."""
    import cvxpy as cp

    def domain(x: Any, _: Any = None) -> list[Any]:
        return [limit for cost in _costs(problem, x) for limit in cost.domain if limit.is_dcp()]

    is_limited = domain(cp.Variable(problem.A.shape[1]))
    return [CustomConstraint(domain, "the objective's domain")] if is_limited else []


def callable_objective(task: Task) -> float:
    """The callables' share of the objective at the task's centre."""
    import cvxpy as cp

    return sum(_least_value(cost, []) for cost in _costs(task.problem, cp.Constant(task.centre)))


def callable_violation(task: Task) -> float:
    """The worst excess in a callable constraint, against its change over a typical residual."""
    import cvxpy as cp

    problem, worst = task.problem, 0.0
    x, r = cp.Variable(len(task.centre)), cp.Variable(len(problem.y))
    steps = np.random.default_rng(0).standard_normal((4, task.transform.shape[1]))
    points = [
        task.restore(step / math.sqrt(max(len(step), 1)))
        for step in (0 * steps[0], *steps, *-steps)
    ]
    for item in problem.constraints:
        if not isinstance(item, CustomConstraint):
            continue
        constraints = item.constraints(x, r)
        if any(v is not x and v is not r for c in constraints for v in c.variables()):
            # With variables of the user's own, measure the way to the nearest point that fits.
            step = cp.Variable(task.transform.shape[1])
            moved = task.centre + (task.unit * task.transform) @ step
            fitting = item.constraints(moved, problem.y - problem.A @ moved)
            worst = max(worst, _least_value(cp.norm(step), fitting))
            continue
        for constraint in constraints:
            values = []
            for point in points:
                x.value, r.value = point, problem.y - problem.A @ point
                with np.errstate(all="ignore"):
                    values.append(np.asarray(constraint.violation(), dtype=float))
            change = np.nan_to_num(np.abs(np.array(values[1:]) - values[0])).max(axis=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                excess = np.where(values[0] == 0, 0.0, values[0] / change)
            worst = max(worst, float(np.nan_to_num(excess, nan=np.inf).max()))
    return worst
