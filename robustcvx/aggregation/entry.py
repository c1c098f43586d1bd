"""Which problems take the tall path, and its answers as the rest of the package gives them."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np

from robustcvx.aggregation.answer import Found, find, judge
from robustcvx.aggregation.conflict import explain
from robustcvx.aggregation.gauge import CONSTRAINTS, LOSSES, PENALTIES, Goal
from robustcvx.aggregation.lazy import LazyProblem, refuse
from robustcvx.aggregation.partitions import Partitions, is_lazy
from robustcvx.aggregation.rows import InMemory, Rows, Source
from robustcvx.aggregation.search import MOST_PASSES, pilot_size
from robustcvx.aggregation.steps import Infeasible, Unsolved
from robustcvx.aggregation.survey import Census, take_census, take_poll
from robustcvx.arrays import Array, Indices
from robustcvx.engine.solution import Solution
from robustcvx.errors import SolverError
from robustcvx.model.constraints import MaxShift
from robustcvx.model.losses import L1, Minimax, Power, Quantile
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Certificate
from robustcvx.solvers.base import Solver


def problem_class(*data: Any) -> type[Problem]:
    """The kind of problem that holds these data."""
    return LazyProblem if is_lazy(*data) else Problem


def is_tall(problem: Problem) -> bool:
    """Whether a few passes beat working on all rows, which is dearest at a kink."""
    count = len(problem.y) if problem.weights is None else np.count_nonzero(problem.weights)
    least = 5_000 if isinstance(problem.loss, L1 | Quantile) else 10_000
    per_column = 150 if isinstance(problem.loss, Power) else 50
    return bool(count > max(least, per_column * problem.A.shape[1]))


def _goal(problem: Problem) -> Goal:
    others = tuple(item for item in problem.constraints if not isinstance(item, MaxShift))
    penalties: Any = problem.penalties
    return Goal(problem.loss, others, penalties, problem.estimates_scale)


def _source(problem: Problem) -> Source | None:
    """A problem's rows, if it is one for the tall path."""
    if isinstance(problem, LazyProblem):
        return problem.source()
    if not (
        isinstance(problem.A, np.ndarray)
        and is_tall(problem)
        and problem.cov is None
        and type(problem.loss) in LOSSES
        and all(type(item) in CONSTRAINTS for item in problem.constraints)
        and all(type(item) in PENALTIES for item in problem.penalties)
    ):
        return None
    weights, lower, upper = problem.weights, None, None
    for item in problem.constraints:
        if isinstance(item, MaxShift):
            low, high = item.interval(problem)
            lower = low if lower is None else np.maximum(lower, low)
            upper = high if upper is None else np.minimum(upper, high)
    if lower is not None and upper is not None:
        # Passes skip the rows without weight, so those must not carry a limit.
        skipped = () if weights is None else (lower[weights == 0], upper[weights == 0])
        if (lower > upper).any() or np.isfinite(skipped).any():
            return None
    if weights is not None and isinstance(problem.loss, Minimax):
        weights = np.sign(weights)
    return InMemory(Rows(problem.A, problem.y, problem.sigma, weights, lower, upper))


def _find(problem: Problem, source: Source, tol: float, most: int) -> Found:
    """Search, at first without the pass for the Gram matrix if a sample can stand in for it."""
    goal, shape = _goal(problem), problem.A.shape
    if isinstance(source, InMemory) and problem.weights is None and not goal.is_quadratic:
        poll = take_poll(source, pilot_size(shape[0], shape[1], goal), shape[0])
        if poll is not None:
            with suppress(Unsolved):
                return find(source, poll, goal, tol, most)
    return find(source, _census(source), goal, tol, most)


def _census(source: Source) -> Census:
    return source.census() if isinstance(source, Partitions) else source.scan(take_census)


def solve_tall(
    problem: Problem, solver: str | Solver, tol: float | None, most: int | None, keep_iterates: bool
) -> tuple[Solution, Indices] | None:
    """The fit and its dependent columns, or None where the general path has to take over."""
    if solver != "auto" and isinstance(problem, LazyProblem):
        refuse(f"the named solver {getattr(solver, 'name', solver)!r}")
    source = _source(problem) if solver == "auto" else None
    if source is None:
        return None
    try:
        found = _find(problem, source, tol or 1e-9, most or MOST_PASSES)
    except (Unsolved, Infeasible) as failure:
        _give_up(problem, source, failure)
        return None
    fields = _fit_fields(found, most, keep_iterates)
    if isinstance(source, Partitions):
        from robustcvx.fitting.lazy import LazyFit

        residuals = source.residuals(found.x)
        fit = LazyFit(problem=problem, residuals=residuals, found=found, **fields)
        return fit, found.dependent()
    if fields["status"] == "inaccurate":
        return None
    residuals = problem.A @ found.x
    np.subtract(problem.y, residuals, out=residuals)
    return Solution(problem=problem, residuals=residuals, **fields), found.dependent()


def _give_up(problem: Problem, source: Source, failure: Exception) -> None:
    """Raise what there is to raise. If nothing is, the general path can still try."""
    is_in_memory = isinstance(source, InMemory)
    shifts = sum(isinstance(item, MaxShift) for item in problem.constraints)
    # The general path tells which of several MaxShift is at fault.
    if isinstance(failure, Infeasible) and (shifts < 2 or not is_in_memory):
        with suppress(Unsolved, Infeasible):
            if error := explain(problem, source, failure.model):
                raise error from None
    if not is_in_memory:
        cause = str(failure) if isinstance(failure, Unsolved) else ""
        raise SolverError(f"no fit was found: {cause or 'a sample of the rows has none'}") from None


def _fit_fields(found: Found, most: int | None, keep_iterates: bool) -> dict[str, Any]:
    """All of a `Fit` but its problem and its residuals."""
    search, steps = found.search, len(found.search.objectives)
    shortfall = "iteration_limit" if steps == most else "inaccurate"
    return {
        "x": found.x,
        "objective": found.objective,
        "status": "optimal" if search.certificate.ok else shortfall,
        "solver": search.point.solver,
        "iterations": steps,
        "certificate": search.certificate,
        "history": found.history(keep_iterates),
        "message": f"{search.source.passes} passes over the rows",
        "fitted_scale": found.scale,
    }


def certify_tall(problem: Problem, x: Array, tol: float) -> Certificate | None:
    """The certificate of any x, or None where the general path has to take over."""
    source = _source(problem)
    try:
        return None if source is None else judge(source, _census(source), _goal(problem), x, tol)
    except (Unsolved, Infeasible):
        return Certificate(math.inf, math.nan, tol) if isinstance(problem, LazyProblem) else None
