"""Which problems are solved in passes over their rows, and what the passes find, as a solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from robustcvx.aggregation.binding import NotByRows, bind, is_shift_limit, rows_of
from robustcvx.aggregation.conflict import explain
from robustcvx.aggregation.criterion import Criterion
from robustcvx.aggregation.iteration import MOST_PASSES
from robustcvx.aggregation.lazy import LazyProblem, refuse
from robustcvx.aggregation.rows import InMemory, Source
from robustcvx.aggregation.sketch import Sketch
from robustcvx.aggregation.solving import Found, find, judge
from robustcvx.aggregation.step import Infeasible, Unsolved
from robustcvx.arrays import Array
from robustcvx.engine.request import Request
from robustcvx.engine.solution import Solution
from robustcvx.errors import SolverError
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Certificate

Result = TypeVar("Result")

# Passes win from these numbers of rows, as measured: for one kink, for any other loss, and for a
# loss of several parts beside a constraint or a penalty, where each step needs the interior point.
_LEAST_ROWS, _LEAST_ROWS_WITHOUT_SIMPLEX, _LEAST_ROWS_FOR_MANY_PARTS = 5_000, 10_000, 25_000
_ROWS_PER_COLUMN, _ROWS_PER_COLUMN_FOR_POWERS = 50, 150
# A start need be no closer than this share of a typical residual: the next fit moves further.
_START_ERROR = 0.01


def by_rows(problem: Problem) -> tuple[Criterion, Source] | None:
    """A problem as a criterion on rows, if it is on Dask or if a few passes beat all rows."""
    if isinstance(problem, LazyProblem):
        return problem.criterion(), problem.source()
    count = len(problem.y) if problem.weights is None else np.count_nonzero(problem.weights)
    size, is_dense = problem.A.shape[1], isinstance(problem.A, np.ndarray)
    if (
        not is_dense
        or problem.cov is not None
        or problem.loss.ties_rows
        or count <= max(_LEAST_ROWS, _ROWS_PER_COLUMN * size)
    ):
        return None
    try:
        binding = bind(problem, len(problem.y), problem.weights)
        criterion = binding.criterion
        is_one_part = len(criterion.curves) == len(criterion.curves[0].parts) == 1
        if is_one_part:
            least = _LEAST_ROWS if criterion.has_kinks else _LEAST_ROWS_WITHOUT_SIMPLEX
        else:
            has_more = problem.constraints or problem.penalties
            least = _LEAST_ROWS_FOR_MANY_PARTS if has_more else _LEAST_ROWS_WITHOUT_SIMPLEX
        if count <= least:
            return None
        if criterion.exponent not in (2, math.inf) and count <= _ROWS_PER_COLUMN_FOR_POWERS * size:
            return None
        return criterion, InMemory(*rows_of(problem, binding))
    except NotByRows:
        return None


def solve_in_passes(problem: Problem, request: Request) -> tuple[Solution, Found] | None:
    """The solution, or None where the driver has to take over on all rows."""
    is_lazy = isinstance(problem, LazyProblem)
    if request.solver != "auto" and is_lazy:
        refuse(f"the named solver {getattr(request.solver, 'name', request.solver)!r}")
    if request.solver != "auto" or (reading := by_rows(problem)) is None:
        return None
    (criterion, source), tol = reading, request.tol or 1e-9

    def solve(sketch: Sketch) -> Found:
        start = None if criterion.is_convex else request.x0
        if start is None and not criterion.is_convex:
            start = _convex_start(problem, sketch, tol)
        return find(sketch, criterion, tol, request.max_iter or MOST_PASSES, start)

    try:
        found = _on_sketch(source, criterion, solve)
    except (Unsolved, Infeasible) as failure:
        _give_up(problem, source, failure)
        return None
    iteration, steps = found.iteration, len(found.iteration.objectives)
    if iteration.certificate.ok:
        status = "optimal" if criterion.is_convex else "stationary"
    else:
        status = "iteration_limit" if steps == request.max_iter else "inaccurate"
    if isinstance(problem, LazyProblem):
        problem = problem.with_sketch(iteration.sketch)
        residuals = source.residuals(found.x)
    elif status == "inaccurate":
        return None
    else:
        residuals = problem.A @ found.x
        np.subtract(problem.y, residuals, out=residuals)
    solution = Solution(
        problem=problem,
        x=found.x,
        residuals=residuals,
        objective=found.objective,
        status=status,
        solver=iteration.iterate.solver if criterion.is_convex else "irls",
        iterations=steps,
        certificate=iteration.certificate,
        history=found.history(request.keep_iterates),
        message=f"{source.passes} passes over the rows",
        fitted_scale=found.scale,
    )
    return solution, found


def _on_sketch(source: Source, criterion: Criterion, work: Callable[[Sketch], Result]) -> Result:
    """Work without the pass for the Gram matrix at first, if a sample can stand in for it."""
    if isinstance(source, InMemory) and not criterion.is_quadratic:
        with suppress(Unsolved):
            if (sketch := Sketch.estimated(source, criterion.tail)) is not None:
                return work(sketch)
    return work(Sketch.of(source, criterion.tail))


def _convex_start(problem: Problem, sketch: Sketch, tol: float) -> Array:
    if (reading := by_rows(problem.with_loss(problem.loss.start()))) is None:
        raise Unsolved
    criterion, source = reading
    solve = partial(find, criterion=criterion, tol=tol, enough=_START_ERROR)
    has_same_rows = len(criterion.losses) == 1 and sketch.pilot.kinds is None
    return (solve(sketch) if has_same_rows else _on_sketch(source, criterion, solve)).x


def _give_up(problem: Problem, source: Source, failure: Exception) -> None:
    """Raise what there is to raise. If nothing is, the driver can still try."""
    # On all rows, the driver tells which of several MaxShift or blocks is at fault.
    is_simple = not isinstance(source, InMemory) or (
        source.views[0].kinds is None and sum(map(is_shift_limit, problem.constraints)) < 2
    )
    if isinstance(failure, Infeasible) and is_simple:
        with suppress(Unsolved, Infeasible):
            if error := explain(problem, source, failure.reduced):
                raise error from None
    if not isinstance(source, InMemory):
        cause = str(failure) if isinstance(failure, Unsolved) else ""
        raise SolverError(f"no fit was found: {cause or 'a sample of the rows has none'}") from None


def certify_in_passes(problem: Problem, x: Array, tol: float) -> Certificate | None:
    """The certificate of any x, or None where the driver has to take over on all rows."""
    if not problem.loss.is_convex:
        # Binding it is what refuses a loss that has no certificate.
        problem.loss.terms(problem.stand_in if isinstance(problem, LazyProblem) else problem)
    if (reading := by_rows(problem)) is None:
        return None
    criterion, source = reading
    try:
        return judge(Sketch.of(source, criterion.tail), criterion, x, tol)
    except (Unsolved, Infeasible):
        return Certificate(math.inf, math.nan, tol) if isinstance(problem, LazyProblem) else None
