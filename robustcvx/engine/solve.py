"""Send a problem down the road that suits it, and judge anybody's x."""

from __future__ import annotations

from typing import Any

from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.engine.breakdown.fit import solve_high_breakdown
from robustcvx.engine.convex import solve_convex
from robustcvx.engine.functions import solve_by_function
from robustcvx.engine.passes import certify_in_passes
from robustcvx.engine.redescending import descend
from robustcvx.engine.request import Request
from robustcvx.engine.small import solve_small
from robustcvx.engine.solution import Solution
from robustcvx.linalg.matrices import is_sparse
from robustcvx.linalg.threads import threads_for
from robustcvx.model.problem import Problem
from robustcvx.progress import progress
from robustcvx.proof.certificate import Certificate, Evaluation
from robustcvx.solvers.base import FunctionSolver
from robustcvx.standardise.layout import Layout


def find_solution(problem: Problem, **options: Any) -> tuple[Solution, list[Warning]]:
    """The solution for the options of `Request`, and the warnings for the caller to raise."""
    request = Request.of(problem, **options)
    if (solution := solve_small(problem, request)) is not None:
        return solution, []
    with progress(), threads_for(_dense_width(problem)):
        return _solve(problem, request)


def _solve(problem: Problem, request: Request) -> tuple[Solution, list[Warning]]:
    if isinstance(request.solver, FunctionSolver):
        return solve_by_function(problem, request.solver, request)
    if problem.loss.is_high_breakdown:
        return solve_high_breakdown(problem, request, _solve)
    return (solve_convex if problem.loss.is_convex else descend)(problem, request)


def find_certificate(problem: Problem, x: Array, tol: float) -> Certificate:
    """What the data prove about x."""
    with threads_for(_dense_width(problem)):
        if (verdict := certify_in_passes(problem, x, tol)) is not None:
            return verdict
        layout = Layout(problem)
        return Driver(layout).judge(Evaluation(layout, x), tol)


def _dense_width(problem: Problem) -> int:
    """The most columns that a dense matrix of the problem has."""
    matrices = [problem.A] if problem.cov is None else [problem.A, problem.cov]
    return max((matrix.shape[1] for matrix in matrices if not is_sparse(matrix)), default=0)
