"""Solve a model: by Newton's method where that suits it, and else by the general engine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustcvx.aggregation.descent import Bowl
from robustcvx.aggregation.model import Model
from robustcvx.arrays import Array
from robustcvx.driver.driver import Driver
from robustcvx.errors import SolverError
from robustcvx.model.parts import Piece
from robustcvx.solvers.base import Control, Outcome, Task
from robustcvx.solvers.interior_point import InteriorPoint, minimise
from robustcvx.standardise.layout import Layout


class Unsolved(Exception):
    """A model has no minimum that could be found, so it needs more rows."""


class Infeasible(Exception):
    """No x seems to meet the limits of a model, and then none meets those of all rows."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model


@dataclass(frozen=True, eq=False)
class Step:
    """A model's minimum x. `remainder` is the part of the way there that x lost to rounding.

    `z` holds the dual values of the model's rows where the loss has a kink and they are known.
    If they are a vertex's, the step `is_basic`.
    """

    x: Array
    solver: str
    is_exact: bool
    remainder: Array | None = None
    z: Array | None = None
    is_basic: bool = False


class _Centred(InteriorPoint):
    """Ends amid the optimal set: at a vertex, rows that a model lacks would stick out."""

    def run(self, task: Task, control: Control) -> Outcome:
        return minimise(task.form, control, vertex=False)


def solve_generally(model: Model, start: Array | None) -> Step:
    """Solve a model as the ordinary problem that it is."""
    solver = _Centred() if model.gauge.goal.is_minimax else "auto"
    try:
        answer = Driver(Layout(model.problem()), start).solve(solver)
    except SolverError as error:
        raise Unsolved from error
    certificate, dual = answer.certificate, answer.dual
    if certificate.violation > 1e-9 or (answer.outcome.stop == "infeasible" and not certificate.ok):
        raise Infeasible(model)
    if not certificate.gap < 1e-3:
        raise Unsolved
    z = None
    if model.gauge.goal.has_kink and dual is not None:
        z = dual.z[: len(model.rows)] * (np.exp(dual.log_factor) / dual.unit)
        z /= model.rows.mass
    return Step(answer.evaluation.x, answer.solver.name, True, z=z)


def solve_smooth(model: Model, start: Array, tol: float) -> Step:
    """Solve a model whose loss has a continuous slope."""
    gauge, frame = model.gauge, model.frame
    if model.is_plain:
        part = gauge.part
        width = min(part.high * part.softness, 1.0) if isinstance(part, Piece) else 1.0
        origin = frame.inverse @ (start - model.anchor) / gauge.unit
        point, is_done = Bowl.of(model).minimise(part, origin, tol * width)
        if point is not None and is_done:
            step = gauge.unit * (frame.transform @ point)
            x = model.anchor + step
            return Step(x, "newton", True, step - (x - model.anchor))
    return solve_generally(model, start)
