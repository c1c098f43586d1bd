"""Solve a reduced problem: by Newton's method where that suits it, and else by the driver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustcvx import kernels
from robustcvx.aggregation.newton import SmoothSum, tolerance_for
from robustcvx.aggregation.reduced import ReducedProblem
from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.errors import SolverError
from robustcvx.kernels import dense
from robustcvx.model.losses import Minimax
from robustcvx.model.observations import Observations
from robustcvx.proof.certificate import DualPoint
from robustcvx.solvers.base import Control, Outcome, Task
from robustcvx.solvers.interior_point import InteriorPoint, minimise
from robustcvx.standardise.layout import Layout

# A step need not be proved, since the next pass judges it, but one with a larger gap is useless.
_USEFUL_GAP = 1e-3
_MOST_MAJORANTS = 60


class Unsolved(Exception):
    """A reduced problem has no minimum that could be found, so it needs more rows."""


class Infeasible(Exception):
    """No x seems to meet the limits of a reduced problem, and then none meets those of all rows."""

    def __init__(self, reduced: ReducedProblem) -> None:
        super().__init__()
        self.reduced = reduced


@dataclass(frozen=True, eq=False)
class Step:
    """A reduced problem's minimum x. `remainder` is the part of the way that x lost to rounding.

    `z` holds the rows' weighted dual values where the loss has kinks and they are known. If no
    more of them than there are unknowns lie inside a jump, the step `is_basic`.
    """

    x: Array
    solver: str
    is_exact: bool
    remainder: Array | None = None
    z: Array | None = None
    is_basic: bool = False


class _Centred(InteriorPoint):
    """Ends amid the optimal set: at a vertex, rows that were not kept would stick out."""

    def run(self, task: Task, control: Control) -> Outcome:
        return minimise(task.form, control, vertex=False)


def solve_minimax(reduced: ReducedProblem, start: Array, may_be_vertex: bool) -> Step:
    """Solve a reduced minimax problem, by the compiled exchange method where that applies."""
    rows, criterion = reduced.rows, reduced.scaling.criterion
    is_bare = not (criterion.constraints or criterion.penalties) and rows.lower is None
    if may_be_vertex and is_bare and kernels.available() and dense.suits(*rows.A.shape):
        data = Observations(rows.A, rows.y, sigma=rows.sigma)
        exchange = dense.criterion_of(Minimax(), data, False)
        if exchange and (found := dense.solve_one(data, exchange, Control().tol)):
            return Step(found.x, exchange.solver, True)
    return solve_generally(reduced, start)


def solve_generally(reduced: ReducedProblem, start: Array, tol: float = 1e-11) -> Step:
    """Solve a reduced problem as an ordinary one, or as a sequence of its majorants."""
    for _ in range(_MOST_MAJORANTS):
        step = _solve_convex(reduced, start)
        if reduced.scaling.criterion.is_convex:
            break
        moves, start = reduced.rows.image(step.x - start) / reduced.scaling.unit, step.x
        if np.mean(moves**2) <= max(tol, 1e-9, reduced.scaling.noise) ** 2:
            break
    return step


def _solve_convex(reduced: ReducedProblem, start: Array) -> Step:
    criterion = reduced.scaling.criterion
    try:
        driver = Driver(Layout(reduced.problem(start)), start)
        answer = driver.solve(_Centred() if criterion.is_minimax else "auto")
    except SolverError as error:
        raise Unsolved from error
    certificate, dual = answer.certificate, answer.dual
    if certificate.violation > 1e-9 or (answer.outcome.stop == "infeasible" and not certificate.ok):
        raise Infeasible(reduced)
    if not certificate.gap < _USEFUL_GAP:
        raise Unsolved
    z = _by_row(reduced, dual) if criterion.has_kinks and criterion.is_convex and dual else None
    return Step(answer.evaluation.x, answer.solver.name, True, z=z)


def _by_row(reduced: ReducedProblem, dual: DualPoint) -> Array:
    """Add up each row's dual values, which the driver has for each summand."""
    z, first = np.zeros(len(reduced.rows)), 0
    for _, own, weights in reduced.summands:
        z[own] += dual.z[first : first + len(weights)]
        first += len(weights)
    return z * (np.exp(dual.log_factor - reduced.log_gain) / dual.unit)


def solve_smooth(reduced: ReducedProblem, start: Array, tol: float) -> Step:
    """Solve a reduced problem whose loss has a continuous slope."""
    scaling, preconditioner, anchor = reduced.scaling, reduced.preconditioner, reduced.anchor
    if reduced.is_plain and reduced.smooth and not reduced.polylines:
        total = SmoothSum.of(reduced, *reduced.linearised)
        origin = preconditioner.inverse @ (start - anchor) / scaling.unit
        point, is_done = total.minimise(origin, tolerance_for(reduced, tol))
        if point is not None and is_done:
            step = scaling.unit * (preconditioner.transform @ point)
            x = anchor + step
            return Step(x, "newton", True, step - (x - anchor))
    return solve_generally(reduced, start, tol)
