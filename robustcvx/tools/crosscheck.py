"""Run several solvers on one problem, and judge them all alike."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.driver.uniqueness import is_unique
from robustcvx.engine.convex import as_solution, find_answer
from robustcvx.engine.functions import call_solver, judged
from robustcvx.engine.notices import rank_notices
from robustcvx.engine.request import check_problem
from robustcvx.engine.solution import Solution
from robustcvx.errors import InfeasibleError, InputError, warn
from robustcvx.fitting.solve import CERTIFY_TOL, solve_quietly
from robustcvx.model.checks import as_positive
from robustcvx.model.parts import safe_exp
from robustcvx.model.problem import Problem
from robustcvx.proof.certificate import Evaluation
from robustcvx.solvers.base import FunctionSolver, Solver
from robustcvx.solvers.registry import SOLVERS, Refusal, accepting, check_choice
from robustcvx.standardise.layout import Layout
from robustcvx.text import Text, printable, table

_STATUSES = {Refusal: "refused", NotImplementedError: "refused", InfeasibleError: "infeasible"}


@dataclass(frozen=True, eq=False)
class Row:
    """One solver's result. The figures are NaN, and x is None, where it gave no answer.

    Attributes
    ----------
    status : str
        As in `Fit`; or "infeasible", "refused" or "failed", with the cause in `message`.
    excess : float
        The objective above the best, as a share of the objective's robust size.
    gap, violation : float
        As in `Certificate`.
    distance : float
        The largest difference from the best x, as a share of that x's largest entry.
    agrees : bool
        Whether x is feasible and as good as the best, within the tolerance.
    gave_up : bool
        Whether the solver itself reported that it had not converged.
    solver : str
        Its label.
    x : array or None
        The answer.
    objective : float
        At x.
    seconds : float
        The wall time.
    message : str
        Why there is no answer, or the solver's own word.
    """

    solver: str
    status: str
    seconds: float
    x: Array | None = None
    objective: float = math.nan
    excess: float = math.nan
    gap: float = math.nan
    violation: float = math.nan
    distance: float = math.nan
    agrees: bool = False
    message: str = ""
    gave_up: bool = False


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `crosscheck`. It prints as a table.

    Attributes
    ----------
    rows : tuple
        One for each solver, with `solver`, `status`, `objective`, `excess`, `gap`, `violation`,
        `distance`, `seconds`, `x`, `agrees` and `message`.
    agree : bool
        Whether there are two or more answers, and all are optimal within the tolerance. Where the
        list was left to `crosscheck`, a solver that gave up is shown, but not counted.
    unique : bool
        False if equally good answers differ in x.

    Examples
    --------
    >>> import robustcvx as rc
    >>> problem = rc.Problem([1, 1], [0, 4], rc.L1())
    >>> print(rc.crosscheck(problem, [lambda p: [1], lambda p: [3]]).verdict)
    The solvers agree; optimum not unique: equal objectives at different x.
    """

    rows: tuple[Row, ...]
    agree: bool
    unique: bool = True

    @property
    def verdict(self) -> str:
        """The conclusion, in a sentence."""
        if all(row.status == "infeasible" for row in self.rows):
            return "No solver has an answer: the limits cannot be met."
        apart = ", ".join(printable(row.solver) for row in self.rows if not row.agrees)
        answered = [row for row in self.rows if row.agrees or not row.gave_up]
        if len(answered) == 1 and answered[0].agrees:
            alone = printable(answered[0].solver)
            return f"Only {alone} has an answer. It is certified, but has none to agree with."
        if not self.agree:
            return f"The solvers do not agree: see {apart}."
        verdict = (
            f"The solvers agree, apart from {apart}, which reported failure"
            if apart
            else "The solvers agree"
        )
        return verdict + (
            "." if self.unique else "; optimum not unique: equal objectives at different x."
        )

    def __repr__(self) -> str:
        cells = [
            ["solver", "status", "objective", "excess", "gap", "violation", "distance", "time"]
        ]
        for row in self.rows:
            small = (
                _figure(value, ".1e")
                for value in (row.excess, row.gap, row.violation, row.distance)
            )
            cells.append(
                [
                    row.solver,
                    row.status,
                    _figure(row.objective, ".10g"),
                    *small,
                    f"{row.seconds:.3f} s",
                ]
            )
        notes = [
            printable(f"{row.solver}: {row.message}")
            for row in self.rows
            if row.message and not row.agrees
        ]
        return "\n".join([*table(cells, left=2), *notes, self.verdict])

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()


def _figure(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def crosscheck(problem: Problem, solvers: Any = None, *, tol: float | None = None) -> Comparison:
    """Solve a problem in several ways and compare the answers.

    Parameters
    ----------
    problem : Problem
        A convex one.
    solvers : list or dict, optional
        Names, solver objects, or your own callables ``problem -> x``; a dict gives them labels.
        By default, every solver that takes the problem.
    tol : float, optional
        What counts as agreement, and what a callable's certificate must meet; 1e-6 by default.

    Examples
    --------
    >>> import robustcvx as rc
    >>> problem = rc.Problem([1, 1, 1], [1, 2, 9], rc.L1())
    >>> comparison = rc.crosscheck(problem, {"native": "auto", "mean": lambda p: [p.y.mean()]})
    >>> comparison.agree, [row.status for row in comparison.rows]
    (False, ['optimal', 'inaccurate'])
    """
    check_problem(problem)
    tol = CERTIFY_TOL if tol is None else as_positive(tol, "tol")
    driver = Driver(Layout(problem))
    entries = as_entries(accepting(driver.first_task) if solvers is None else solvers)
    for notice in rank_notices(problem, driver.layout.dependent):
        warn(notice)
    if any(not isinstance(solver, FunctionSolver) for _, solver in entries):
        # The first reference would otherwise be charged for the import.
        import cvxpy  # noqa: F401
    rows = _compared(
        driver, [run_solver(driver, label, solver, tol) for label, solver in entries], tol
    )
    counted = [row for row in rows if solvers is not None or row.agrees or not row.gave_up]
    agree = len(counted) > 1 and all(row.agrees for row in counted)
    return Comparison(tuple(rows), agree, not _differ(driver, [row for row in rows if row.agrees]))


def as_entries(solvers: Any) -> list[tuple[str, str | Solver]]:
    """Each solver with its label, from one solver, a list or a dict."""
    if isinstance(solvers, Mapping):
        entries = [(str(label), check_choice(solver)) for label, solver in solvers.items()]
    else:
        many = isinstance(solvers, Iterable) and not isinstance(solvers, str)
        choices = map(check_choice, solvers if many else [solvers])
        entries = [(one if isinstance(one, str) else one.name, one) for one in choices]
    if not entries:
        raise InputError("solvers is empty")
    return entries


def run_solver(driver: Driver, label: str, solver: str | Solver, tol: float) -> Row:
    """One solver's row on the driver's problem, whatever the solver raises."""
    problem, began = driver.layout.problem, time.perf_counter()
    try:
        if isinstance(solver, FunctionSolver):
            x, seconds = call_solver(solver, problem)
        else:
            result, gave_up = _solve(problem, solver)
            seconds = time.perf_counter() - began
    except Exception as error:
        status = _STATUSES.get(type(error), "failed")
        cause = f"{type(error).__name__}: {error}" if status == "failed" else str(error)
        return Row(label, status, time.perf_counter() - began, message=cause, gave_up=True)
    if isinstance(solver, FunctionSolver):
        result, gave_up = judged(driver, label, x, tol), False
    proof: Any = {"gap": result.certificate.gap, "violation": result.certificate.violation}
    ending: Any = {"message": result.message, "gave_up": gave_up}
    return Row(label, result.status, seconds, result.x, result.objective, **proof, **ending)


def _solve(problem: Problem, choice: str | Solver) -> tuple[Solution, bool]:
    """A solution, and whether its solver gave up.

    A reference solves the user's own formulas. So where it has converged and the certificate still
    fails, the fault may lie in what the native solvers and the certificate share.
    """
    solver = SOLVERS.get(choice) if isinstance(choice, str) else choice
    if solver is None or not solver.is_reference or not problem.loss.is_convex:
        solution = solve_quietly(problem, choice)[0]
        return solution, solution.status in ("inaccurate", "iteration_limit")
    answer = find_answer(Driver(Layout(problem)), solver)
    return as_solution(answer), not (answer.is_accepted or answer.outcome.stop == "converged")


def _compared(driver: Driver, rows: list[Row], tol: float) -> list[Row]:
    answered = [row for row in rows if row.x is not None]
    if not answered:
        return rows
    best = min(
        answered, key=lambda row: (row.violation > tol, np.nan_to_num(row.gap), row.objective)
    )
    assert best.x is not None
    anchor = Evaluation(driver.layout, best.x)
    heights = dict(
        zip(
            map(id, answered), (_height(driver, anchor, row, best) for row in answered), strict=True
        )
    )
    lowest = min(heights[id(row)] for row in answered if row.violation <= tol or row is best)

    def complete(row: Row) -> Row:
        if row.x is None:
            return row
        excess = heights[id(row)] - lowest
        distance = float(np.abs(row.x - anchor.x).max() / (np.abs(anchor.x).max() or 1.0))
        # Without a bound, only the same x shows agreement: an outlier can swamp the objective.
        agrees = row.violation <= tol and (distance if math.isnan(row.gap) else row.gap) <= tol
        return replace(row, excess=excess, distance=distance, agrees=bool(agrees))

    return [complete(row) for row in rows]


def _height(driver: Driver, anchor: Evaluation, row: Row, best: Row) -> float:
    """A row's objective above a common level, in the anchor's robust size.

    Gaps to one dual point differ by just what the objectives do, and no outlier swamps them.
    """
    assert row.x is not None
    if driver.layout.obstacles and math.isfinite(row.gap):
        return row.gap
    dual = None if driver.layout.obstacles else driver.native_dual(anchor.scale)
    if dual is not None:
        evaluation = Evaluation(driver.layout, row.x, anchor.scale)
        gain = safe_exp(evaluation.task.log_factor - anchor.task.log_factor)
        height = evaluation.gap(dual) * evaluation.size / anchor.size * gain
        if math.isfinite(height):
            return height
    return (row.objective - best.objective) / (abs(best.objective) or 1.0)


def _differ(driver: Driver, agreeing: list[Row]) -> bool:
    """Whether equally good answers are further apart than the solvers' accuracy explains."""
    points = [row.x for row in agreeing if row.x is not None]
    if len(points) < 2:
        return False
    layout = driver.layout
    rows = layout.matrix[layout.observed]
    level = layout.level(*layout.residuals(points[0]))
    apart = max(float(np.abs(rows @ (x - points[0])).max()) for x in points) / level
    if len(layout.dependent) and max(row.distance for row in agreeing) > 1e-4:
        return True
    if driver.first_task.form.is_linear and not layout.obstacles:
        return apart > 1e-5 and is_unique(layout.problem) is False
    return apart > 1e-2 and level > 1e3 * layout.noise_floor and layout.exponent <= 2
