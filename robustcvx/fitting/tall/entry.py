"""Which problems take the tall path, and its answers as the rest of the package gives them."""

from __future__ import annotations

from typing import Any

import numpy as np

from robustcvx.arrays import Array, Indices
from robustcvx.fitting.certificate import Certificate
from robustcvx.fitting.result import Fit
from robustcvx.fitting.tall.answer import Found, find, judge, shift_conflict
from robustcvx.fitting.tall.gauge import Goal
from robustcvx.fitting.tall.rows import InMemory, Rows, Source
from robustcvx.fitting.tall.search import MOST_PASSES
from robustcvx.fitting.tall.steps import Infeasible, Unsolved
from robustcvx.fitting.tall.survey import Census, take_census
from robustcvx.model.constraints import Bounds, Linear, MaxShift
from robustcvx.model.losses import L1, L2, Huber, Minimax, Power, Quantile
from robustcvx.model.penalties import Lasso, Ridge
from robustcvx.model.problem import Problem
from robustcvx.solvers.base import Solver

LOSSES = (L1, L2, Quantile, Huber, Power, Minimax)
CONSTRAINTS = (MaxShift, Bounds, Linear)
PENALTIES = (Lasso, Ridge)


def is_tall(count: int, size: int) -> bool:
    """Whether a few passes beat working on all rows."""
    return count > max(10_000, 50 * size)


def goal_of(problem: Problem) -> Goal:
    others = tuple(item for item in problem.constraints if not isinstance(item, MaxShift))
    penalties: Any = problem.penalties
    return Goal(problem.loss, others, penalties, problem.estimates_scale)


def single_limit(problem: Problem) -> float | None:
    """The limit, if there is one MaxShift with one limit for all rows."""
    shifts = [item for item in problem.constraints if isinstance(item, MaxShift)]
    is_single = len(shifts) == 1 and shifts[0].rows is None and isinstance(shifts[0].limit, float)
    return shifts[0].limit if is_single else None


def _in_memory(problem: Problem) -> tuple[Source, Census] | None:
    """A problem's rows and their census, if it is one for the tall path."""
    if not (
        isinstance(problem.A, np.ndarray)
        and is_tall(*problem.A.shape)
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
    source = InMemory(Rows(problem.A, problem.y, problem.sigma, weights, lower, upper))
    census = source.scan(take_census)
    return (source, census) if is_tall(census.rows, len(census.gram)) else None


def solve_tall(
    problem: Problem, solver: str | Solver, tol: float | None, most: int | None, keep_iterates: bool
) -> tuple[Fit, Indices] | None:
    """The fit and its dependent columns, or None where the general path has to take over."""
    data = _in_memory(problem) if solver == "auto" else None
    if data is None:
        return None
    goal = goal_of(problem)
    try:
        found = find(*data, goal, tol or 1e-9, min(most or MOST_PASSES, MOST_PASSES))
    except Unsolved:
        return None
    except Infeasible:
        limit = single_limit(problem)
        try:
            error = None if limit is None else shift_conflict(data[0], goal, limit)
        except (Unsolved, Infeasible):
            return None
        if error is None:
            return None
        raise error from None
    fields = fit_fields(found, most, keep_iterates)
    if fields["status"] == "inaccurate":
        return None
    residuals = problem.A @ found.x
    np.subtract(problem.y, residuals, out=residuals)
    return Fit(problem=problem, residuals=residuals, **fields), found.dependent()


def fit_fields(found: Found, most: int | None, keep_iterates: bool) -> dict[str, Any]:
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
    data = _in_memory(problem)
    try:
        return None if data is None else judge(*data, goal_of(problem), x, tol)
    except (Unsolved, Infeasible):
        return None
