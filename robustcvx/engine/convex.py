"""Solve a convex problem: in passes if its rows are many, and else on all rows at once."""

from __future__ import annotations

from robustcvx.driver.answer import Answer
from robustcvx.driver.driver import Driver
from robustcvx.driver.infeasible import diagnose
from robustcvx.engine.notices import convergence_notices, rank_notices
from robustcvx.engine.passes import solve_in_passes
from robustcvx.engine.request import Request
from robustcvx.engine.solution import Solution
from robustcvx.engine.wide.working_set import solve_wide
from robustcvx.errors import InputError, SolverError
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Solver
from robustcvx.standardise.layout import Layout
from robustcvx.standardise.reuse import sweep_of


def solve_convex(problem: Problem, request: Request) -> tuple[Solution, list[Warning]]:
    """The certified solution, and the warnings about it."""
    options = request.solver, request.tol, request.max_iter, request.keep_iterates
    if tall := solve_in_passes(problem, request):
        result, found = tall
        return result, [*rank_notices(problem, found.dependent()), *convergence_notices(result)]
    if (wide := solve_wide(problem, request)) is not None:
        return wide, []
    layout = Layout(problem)
    # A named solver never starts from another's answer, so that it remains a check on that.
    sweep = sweep_of(problem) if request.solver == "auto" else None
    x0 = sweep.start() if sweep and request.x0 is None else request.x0
    result = as_solution(find_answer(Driver(layout, x0), *options))
    if sweep and result.status == "optimal":
        sweep.remember(result.x)
    return result, [*rank_notices(problem, layout.dependent), *convergence_notices(result)]


def find_answer(
    driver: Driver,
    choice: str | Solver,
    tol: float | None = None,
    max_iter: int | None = None,
    keep_iterates: bool = False,
) -> Answer:
    """The driver's answer, unless the problem turns out to have none."""
    try:
        answer = driver.solve(choice, tol, max_iter, keep_iterates)
    except SolverError as failure:
        raise (diagnose(driver, False) or failure) from None
    stop, certificate = answer.outcome.stop, answer.certificate
    is_outside = certificate.violation > certificate.tol or answer.evaluation.violation > 1e-9
    if is_outside or (stop == "infeasible" and not certificate.ok):
        error = diagnose(driver, stop == "infeasible")
        if error is not None:
            raise error
    if stop == "unbounded" and not certificate.ok and driver.layout.problem.has_callables:
        raise InputError(
            f"the objective has no minimum: it falls without end ({answer.outcome.message})"
        )
    return answer


def as_solution(answer: Answer) -> Solution:
    """An answer in the user's units, with its status."""
    evaluation, outcome = answer.evaluation, answer.outcome
    problem, scale = evaluation.layout.problem, evaluation.scale
    if answer.is_accepted:
        status = "optimal" if answer.certificate.ok else "unverified"
    else:
        status = "iteration_limit" if outcome.stop == "iteration_limit" else "inaccurate"
    return Solution(
        problem=problem,
        x=evaluation.x,
        residuals=problem.y - problem.A @ evaluation.x,
        objective=evaluation.objective(),
        status=status,
        solver=answer.solver.name,
        iterations=answer.iterations,
        certificate=answer.certificate,
        history=answer.recorder.history(),
        message=outcome.message,
        fitted_scale=None if scale is None else 0.0 if scale.is_zero else scale.value,
        variables=evaluation.variables,
    )
