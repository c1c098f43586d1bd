"""Small dense problems of one curve, which the compiled kernels solve and certify whole."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from robustcvx import kernels
from robustcvx.arrays import Array
from robustcvx.driver.history import History
from robustcvx.engine.request import Request
from robustcvx.engine.solution import Solution
from robustcvx.errors import SpeedWarning, warn
from robustcvx.kernels.dense import Batch, Criterion, criterion_of, solve_batch, solve_one, suits
from robustcvx.linalg.matrices import as_dense
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Certificate
from robustcvx.solvers.base import Solver

# One fit of more rows goes in passes over them, which copy nothing.
_MOST_ROWS = 5_000
# Or of more than this m n², where matrix products beat the kernel's vector operations.
_MOST_WORK = 3e7
# A sparse matrix with no more cells than this is faster as a dense one.
_DENSE_CELLS = 20_000
# From this many fits on, the general engine takes a noticeable time.
_SLOW_BATCH = 50


def kernel_criterion(problem: Problem) -> Criterion | None:
    """The problem's loss as a kernel takes it, if nothing else is declared and the size suits."""
    if problem.constraints or problem.penalty is not None or problem.cov is not None:
        return None
    rows, size = problem.A.shape
    if type(problem) is not Problem or not suits(rows, size):
        return None
    if type(problem.A) is not np.ndarray and rows * size > _DENSE_CELLS:
        return None
    criterion = criterion_of(problem.loss, problem, problem.estimates_scale)
    # The simplex takes each row once for each kink.
    return criterion if criterion and suits(rows * len(criterion.table), size) else None


def solve_small(problem: Problem, request: Request) -> Solution | None:
    """The proved optimum, or None where the general engine has to take over."""
    rows, size = problem.A.shape
    is_small = type(problem.A) is np.ndarray and rows <= _MOST_ROWS and rows * size**2 <= _MOST_WORK
    criterion = (
        kernel_criterion(problem) if request.is_open and is_small and kernels.available() else None
    )
    tol = request.tol or Solver.default_tol
    found = criterion and solve_one(problem, criterion, tol, request.x0)
    if criterion is None or not found:
        return None
    return Solution(
        problem=problem,
        x=found.x,
        residuals=found.residuals,
        objective=found.objective,
        status="optimal",
        solver=criterion.solver,
        iterations=len(found.history),
        certificate=Certificate(found.gap, 0.0, tol),
        history=History(found.history),
        fitted_scale=None if math.isnan(found.scale) else found.scale,
    )


def solve_variants(
    problem: Problem,
    criteria: Sequence[Criterion],
    tol: float | None = None,
    *,
    Y: Array | None = None,
    weights: Array | None = None,
    **options: Any,
) -> Batch:
    """The problem under each criterion, or with each row of Y or of `weights` in place of its own.

    The options are those of `solve_batch`.
    """
    sigma, own = (None if v is None else v[None] for v in (problem.sigma, problem.weights))
    return solve_batch(
        as_dense(problem.A)[None],
        problem.y[None] if Y is None else Y,
        sigma,
        own if weights is None else weights,
        criteria,
        tol or Solver.default_tol,
        **options,
    )


def refit_together(solution: Solution, weights: Array) -> list[Array | None]:
    """The optimum for each row of weights, starting from a solution; None where none is proved."""
    criterion = kernel_criterion(solution.problem)
    if criterion is None:
        return [None] * len(weights)
    warn_if_slow(len(weights))
    start = np.array(solution.x, dtype=float)
    batch = solve_variants(
        solution.problem, [criterion], weights=weights, start=start, keep_residuals=False
    )
    return [x if is_proved else None for x, is_proved in zip(batch.x, batch.is_proved, strict=True)]


def solution_from(batch: Batch, k: int, problem: Problem, solver: str, tol: float) -> Solution:
    """Entry k of a batch, which is proved, as the solution of its problem."""
    return Solution(
        problem=problem,
        x=batch.x[k],
        residuals=batch.residuals[k],
        objective=float(batch.objective[k]),
        status="optimal",
        solver=solver,
        iterations=int(batch.steps[k]),
        certificate=Certificate(float(batch.gap[k]), 0.0, tol),
        history=History(batch.objective[k : k + 1]),
        fitted_scale=float(batch.scale[k]) if problem.estimates_scale else None,
    )


def warn_if_slow(count: int) -> None:
    """Say that this many fits, which the kernels would take, will go one by one."""
    if count >= _SLOW_BATCH and kernels.is_missing():
        warn(
            SpeedWarning(
                "robustcvx's compiled kernels are not built, so these fits go one by one, up to a "
                "hundred times slower; install a C compiler, then install robustcvx again"
            )
        )
