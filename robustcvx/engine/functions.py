"""Run a solver that a user wrote as a function, and judge its x like anybody's."""

from __future__ import annotations

import copy
import math
import time
from dataclasses import replace

import numpy as np

from robustcvx.aggregation.lazy import LazyProblem, refuse
from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.driver.history import History
from robustcvx.engine.notices import convergence_notices, rank_notices
from robustcvx.engine.redescending import rejection_notices
from robustcvx.engine.request import Request, as_point
from robustcvx.engine.solution import Solution
from robustcvx.errors import InputError
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Evaluation
from robustcvx.solvers.base import FunctionSolver
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.scale import estimate_scale, value_of


def call_solver(solver: FunctionSolver, problem: Problem) -> tuple[Array, float]:
    """The function's x and its time. It gets copies of the data, which it may overwrite."""
    own = copy.copy(problem)
    given = {name: getattr(problem, name) for name in ("A", "y", "sigma", "weights")}
    vars(own).update({name: value.copy() for name, value in given.items() if value is not None})
    began = time.perf_counter()
    result = solver.function(own)
    seconds = time.perf_counter() - began
    return as_point(problem, getattr(result, "x", result), f"the x of {solver.name}"), seconds


def judged(driver: Driver, name: str, x: Array, tol: float) -> Solution:
    """An x for the driver's problem, untouched, with the status that its certificate gives."""
    problem, evaluation = driver.layout.problem, Evaluation(driver.layout, x)
    certificate, scale = driver.judge(evaluation, tol), evaluation.scale
    is_unproved = math.isnan(certificate.gap) and certificate.violation <= tol
    objective = evaluation.objective()
    return Solution(
        problem=problem,
        x=x,
        residuals=problem.y - problem.A @ x,
        objective=objective,
        status="optimal" if certificate.ok else "unverified" if is_unproved else "inaccurate",
        solver=name,
        iterations=1,
        certificate=certificate,
        history=History(np.array([objective]), None),
        fitted_scale=None if scale is None else 0.0 if scale.is_zero else scale.value,
        variables=evaluation.variables,
    )


def solve_by_function(
    problem: Problem, solver: FunctionSolver, request: Request
) -> tuple[Solution, list[Warning]]:
    """The function's answer as a solution, and the warnings about it."""
    if isinstance(problem, LazyProblem):
        refuse(f"the solver {solver.name!r}")
    if problem.loss.is_high_breakdown:
        raise InputError(f"{problem.loss!r} has its own search, so it takes no function as solver")
    if request.x0 is not None or request.max_iter is not None or request.keep_iterates:
        raise InputError("a solver that is a function takes no x0, max_iter or keep_iterates")
    x, tol = call_solver(solver, problem)[0], request.tol or solver.default_tol
    layout = Layout(problem.with_loss(problem.loss.start()))
    notices = rank_notices(problem, layout.dependent)
    if problem.loss.is_convex:
        result = judged(Driver(layout), solver.name, x, tol)
    else:
        # An x is stationary if it is optimal under its own weights.
        scale, seen = (
            estimate_scale(layout, x) if problem.estimates_scale else None,
            problem.whitened,
        )
        loss = problem.loss if scale is None else problem.loss.at_scale(scale.value)
        convex = problem.with_loss(loss.majorant(seen.offset - seen.matrix @ x))
        driver = Driver(Layout(convex), x)
        result, notices = (
            judged(driver, solver.name, x, tol),
            notices or rejection_notices(driver.layout),
        )
        status, fitted = result.status.replace("optimal", "stationary"), value_of(scale)
        result = replace(result, problem=problem, status=status, fitted_scale=fitted)
    return result, [*notices, *convergence_notices(result)]
